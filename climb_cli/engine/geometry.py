"""Where each HSI pixel of a patch looks on the MSI's grid."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline

from climb_cli.engine.filters import WHOLE_COVERAGE, linear_interpolator
from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.tensor import Array, Banded, pixels, spatial

NEGLIGIBLE = 1e-4  # of a matrix's largest weight. Cutting there keeps it banded, and so quick to apply


# A cubic B-spline's four weights, and those of its slope, as polynomials in the way past the second node.
_WEIGHTS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], np.float32) / 6
_SLOPES = np.diag(np.arange(1, 4, dtype=np.float32), 1) @ _WEIGHTS


@lru_cache(maxsize=16)
def spline_basis(size: int, spacing: float) -> Array:
    """(pixels, nodes): the cubic B-splines over a line of pixels, with nodes about this far apart."""
    spans = max(round(size / spacing), 1)
    basis: Array = BSpline.design_matrix(
        (np.arange(size) + 0.5) * spans / size, np.arange(-3.0, spans + 4), 3
    ).toarray()
    return basis


def through(values: Array) -> Array:
    """The coefficients of the splines that pass through each column of a (nodes, n) matrix."""
    coefficients = ndimage.spline_filter1d(values, axis=0, mode="nearest", output=np.float32)
    return np.where(np.abs(coefficients) > NEGLIGIBLE * coefficients.max(), coefficients, 0)


class Sampler:
    """Reads a two-dimensional cubic B-spline at scattered places, which count its evenly spaced nodes.

    SciPy's NdBSpline.design_matrix takes half as long again, in double precision, and gives no slopes.
    """

    def __init__(self, places: Array, nodes: tuple[int, int], *, slopes: bool = False) -> None:
        """`places` is (2, rows, columns). With `slopes`, it also reads the derivative along each axis."""
        inside = np.clip(pixels(places), 1, np.array(nodes)[:, None] - 2.001)
        before = inside.astype(np.int32)
        past = (inside - before).astype(np.float32)
        down, across = np.stack([np.ones_like(past), past, past * past, past * past * past], -1)
        rows, columns = np.divmod(np.arange(16, dtype=np.int32), 4)  # of the nodes around a place
        kinds = [(_WEIGHTS, _WEIGHTS), (_SLOPES, _WEIGHTS), (_WEIGHTS, _SLOPES)][: 3 if slopes else 1]
        weights = np.concatenate(
            [
                (down @ row_terms[:, rows]) * (across @ column_terms[:, columns])
                for row_terms, column_terms in kinds
            ]
        )
        corners = np.tile((before[0] - 1) * nodes[1] + before[1] - 1, len(kinds))
        indices = corners[:, None] + (rows * nodes[1] + columns)
        starts = np.arange(0, weights.size + 1, 16, dtype=np.int32)
        shape = (len(weights), nodes[0] * nodes[1])
        self._matrix = sparse.csr_array((weights.ravel(), indices.ravel(), starts), shape)
        self._nodes, self._places = nodes, (3, *places.shape[1:]) if slopes else places.shape[1:]

    def read(self, coefficients: Array) -> Array:
        """From (*nodes, bands) to (bands, rows, columns), or to (bands, 3, rows, columns) with slopes.

        A sparse product wants the bands last.
        """
        values = self._matrix @ coefficients.reshape(-1, coefficients.shape[-1])
        return np.ascontiguousarray(values.T).reshape(-1, *self._places)

    def scatter(self, values: Array) -> Array:
        """The transpose of `read`."""
        coefficients: Array = (self._transposed @ pixels(values).T).reshape(*self._nodes, -1)
        return coefficients

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._matrix.T


# Spline nodes per HSI pixel. Two carry a PSF of one HSI pixel or more, and a narrower one needs three.
NODES_PER_PIXEL, NODES_PER_SHARP_PIXEL, SHARP_FWHM = 2, 3, 0.9
SPARE_NODES = 2  # beyond each edge: the reach of a cubic spline
EDGE_FWHMS = 0.8  # a footprint centred this near to the MSI's edge has over 3 % of its weight beyond it


@dataclass(frozen=True)
class Geometry:
    """The paper's two separable operators, and what they cannot hold: a displacement per HSI pixel.

    The fields are (2, HSI rows, HSI columns), in HSI pixels down and across. A displaced HSI is never
    resampled: the fine cube is blurred onto a spline, which is read where each pixel really looks.
    """

    rows: Axis
    columns: Axis
    displacement: Array | None = None  # estimated, and smooth
    offsets: Array | None = None  # known: from the HSI's own pixels to the parallel grid that holds them
    jitter: Array | None = None  # estimated, pixel by pixel: what a nearest-neighbour projection left
    place_variance: float = 0.0  # HSI pixels², per axis: how unsure those estimated places are

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.rows, self.columns

    @property
    def shape(self) -> tuple[int, int]:
        """Of the HSI."""
        return self.rows.coarse, self.columns.coarse

    @property
    def separable(self) -> bool:
        return self.displacement is None and self.offsets is None and self.jitter is None

    @property
    def noise_gain(self) -> float:
        """The share of white noise's variance that is left after the PSF."""
        return self.rows.noise_gain * self.columns.noise_gain

    @cached_property
    def departure(self) -> Array:
        """All three fields together."""
        fields = [field for field in (self.displacement, self.offsets, self.jitter) if field is not None]
        return sum(fields, np.zeros((2, *self.shape), np.float32))

    @cached_property
    def centres(self) -> Array:
        """(2, HSI rows, HSI columns): in MSI pixels from the patch's outer corner."""
        down = self.rows.centres[:, None] + self.rows.step * self.departure[0]
        across = self.columns.centres + self.columns.step * self.departure[1]
        return np.stack([down, across])

    @cached_property
    def within_msi(self) -> Array:
        """The HSI pixels that are centred on the MSI, or that a known operator ties to it."""
        return self._clear_of_edges(-0.25) | (self.rows.given is not None or self.columns.given is not None)

    @cached_property
    def on_edge(self) -> Array:
        """The HSI pixels that also see ground beyond the MSI."""
        return ~self._clear_of_edges(EDGE_FWHMS)

    def degrade(self, fine: Array) -> Array:
        """A cube on the MSI's grid, as the HSI would see it."""
        if self.separable:
            return spatial(fine, self.rows.banded, self.columns.banded)
        return self.sampler.read(self.spline(fine))

    def spline(self, fine: Array) -> Array:
        """(row nodes, column nodes, bands): the spline through a cube on the MSI's grid, once blurred."""
        rows, columns = self._spline_psfs
        return rows.last_to_first(columns.last_to_first(fine))

    def degrade_with_gaps(self, fine: Array) -> Array:
        """Likewise, with NaN in and out."""
        missing = np.isnan(fine)
        if not missing.any():
            return self.degrade(fine)
        present = 1 - self.degrade(missing.astype(np.float32))
        coarse: Array = self.degrade(np.where(missing, 0, fine)) / np.where(
            present > WHOLE_COVERAGE, present, np.nan
        )
        return coarse

    def sample_with_slopes(self, coefficients: Array) -> tuple[Array, Array]:
        """From a `spline`: what the HSI would see, (bands, rows, columns);
        and its change per HSI pixel of displacement, (2, bands, rows, columns).
        """
        read = self._new_sampler(slopes=True).read(coefficients).swapaxes(0, 1)
        nodes_per_pixel = np.array(
            [axis.step / _spacing(axis.ratio, axis.psf) for axis in self.axes], np.float32
        )
        return read[0], read[1:] * nodes_per_pixel[:, None, None, None]

    def straighten(self, coarse: Array) -> Array:
        """Maps of the HSI's pixels, (maps, rows, columns), interpolated to where the axes alone look."""
        if self.separable:
            return coarse
        return np.ascontiguousarray((self._straightener @ pixels(coarse).T).T).reshape(coarse.shape)

    def interpolate(self, coarse: Array) -> Array:
        """Maps of the HSI's pixels on the MSI's grid, bilinearly, so within the range of their values."""
        return spatial(self.straighten(coarse.astype(np.float32, copy=False)), *self._interpolators)

    def nearest(self, coarse: Array) -> Array:
        """Like `straighten`, but by whole pixels. Takes (..., rows, columns)."""
        if self.displacement is None:
            return coarse
        rows, columns = np.rint(np.indices(self.shape) - self.displacement).astype(int)
        return coarse[..., rows.clip(0, self.shape[0] - 1), columns.clip(0, self.shape[1] - 1)]

    def spread(self, coarse: Array) -> Array:
        """Give each MSI pixel the value of the nearest HSI pixel. Takes (..., rows, columns)."""
        rows, columns = (np.clip(axis.owners(), 0, axis.coarse - 1) for axis in self.axes)
        return self.nearest(coarse).take(rows, -2).take(columns, -1)

    def with_psf(self, rows: PSF, columns: PSF) -> "Geometry":
        return replace(self, rows=replace(self.rows, psf=rows), columns=replace(self.columns, psf=columns))

    @cached_property
    def sampler(self) -> Sampler:
        """Reads a `spline` where each HSI pixel looks."""
        return self._new_sampler(slopes=False)

    @cached_property
    def _spline_psfs(self) -> list[Banded]:
        return [spline_psf(axis.fine, axis.ratio, replace(axis.psf, shift=0)) for axis in self.axes]

    @cached_property
    def _interpolators(self) -> list[Banded]:
        return [Banded(linear_interpolator(np.arange(axis.fine) + 0.5, axis.centres)) for axis in self.axes]

    @cached_property
    def _straightener(self) -> sparse.csr_array:
        """Bilinear weights. Made once, where SciPy's map_coordinates would make them for every map."""
        last = np.array(self.shape)[:, None] - 1
        places = pixels(np.indices(self.shape) - self.departure).clip(0, last)
        before = places.astype(np.int32)
        rows, columns = np.stack([before, np.minimum(before + 1, last)], -1)
        row_weights, column_weights = np.stack([1 - (places - before), places - before], -1).astype(
            np.float32
        )
        indices = rows[:, :, None] * self.shape[1] + columns[:, None, :]
        weights = row_weights[:, :, None] * column_weights[:, None, :]
        starts = np.arange(0, weights.size + 1, 4)
        return sparse.csr_array((weights.ravel(), indices.ravel(), starts), (len(rows), len(rows)))

    def _new_sampler(self, *, slopes: bool) -> Sampler:
        spacings = np.array([_spacing(axis.ratio, axis.psf) for axis in self.axes])
        rows, columns = self._spline_psfs
        places = self.centres / spacings[:, None, None] + SPARE_NODES
        return Sampler(places, (rows.shape[0], columns.shape[0]), slopes=slopes)

    def _clear_of_edges(self, fwhms: float) -> Array:
        clear = np.ones(self.shape, bool)
        for axis, centres in zip(self.axes, self.centres, strict=True):
            reach = fwhms * axis.psf.fwhm * axis.ratio
            clear &= (centres >= reach) & (centres <= axis.fine - reach)
        return clear


def _spacing(ratio: float, psf: PSF) -> float:
    """MSI pixels from one node to the next."""
    return ratio / (NODES_PER_SHARP_PIXEL if psf.fwhm < SHARP_FWHM else NODES_PER_PIXEL)


@lru_cache(maxsize=16)
def spline_psf(fine: int, ratio: float, psf: PSF) -> Banded:
    """(nodes, fine): from a line of MSI pixels to the spline through its blurred values."""
    spacing = _spacing(ratio, psf)
    nodes = (np.arange(int(fine / spacing) + 2 * SPARE_NODES + 2) - SPARE_NODES) * spacing
    return Banded(through(psf.weights(nodes, fine, ratio)))
