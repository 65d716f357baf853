"""A fused patch in all bands, held as factors so that its values are made only once, as they are written.

    cube = above_black(images ×₃ spectra + residual ×₁ A ×₂ B)

A few images on the MSI's grid hold the detail. The residual has every band, at the HSI's scale.
Equation numbers refer to docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.tensor import Array, Banded, chunks, mode_product, pixels, spatial

STRIP_VALUES = 400_000  # made at a time: few enough to stay in cache from one step to the next
DARK_SHARE = 0.5  # of the HSI's darkest value. A fine pixel may be darker than any coarse one


@dataclass(frozen=True)
class BlackLevel:
    """No ground is darker than black, so a band that is positive in the HSI stays positive.

    Each band is treated by itself, so a junk band moves no other. Nothing is clipped: dark values keep
    their order.
    """

    black: Array  # (bands,): what each band stays above
    knee: Array  # (bands,): values under it are bent. Minus infinity for a band that has negative values

    @classmethod
    def of(cls, hsi: Array, black: Array) -> "BlackLevel":
        """The knees for a (bands, rows, columns) HSI. `black` is NaN for the bands that may be negative."""
        values = pixels(hsi)
        darkest = np.fmin.reduce(values, 1)
        for band in np.flatnonzero(darkest <= black):  # such a value was clipped, and is no measurement
            above = values[band][values[band] > black[band]]
            darkest[band] = above.min() if above.size else black[band]
        knee = black + DARK_SHARE * (darkest - black)
        return cls(black, np.where(np.isfinite(knee), knee, -np.inf).astype(np.float32))

    def apply(self, strip: Array) -> None:
        """Bend the values of a (rows, bands, columns) strip that lie under the knee, in place: eq. (13).

        The curve leaves the knee with a slope of one, and nears black without reaching it.
        """
        dark = np.flatnonzero(strip < self.knee[:, None])
        bands = dark // strip.shape[2] % strip.shape[1]
        black, margin = self.black[bands], self.knee[bands] - self.black[bands]
        np.put(strip, dark, black + margin * (margin / (2 * margin + black - strip.take(dark))))

    def of_bands(self, bands: Array | list[int]) -> "BlackLevel":
        return BlackLevel(self.black[bands], self.knee[bands])


@dataclass(frozen=True)
class Enlarged:
    """A cube at the HSI's scale, with the matrices that take it to the MSI's grid."""

    core: Array  # (bands, L, M), in the HSI's units
    rows: Array  # A: (rows, L)
    columns: Array  # B: (columns, M)

    def through(self, rows: Array, columns: Array) -> "Enlarged":
        """With other matrices, and without the part of the core that they do not reach."""
        down, across = _reach(rows), _reach(columns)
        return Enlarged(self.core[:, down, across], rows[:, down], columns[:, across])


@dataclass(frozen=True)
class FusedCube:
    """The live bands of a patch, in the HSI's units."""

    spectra: Array  # (bands, n)
    images: Array  # (n, rows, columns)
    residual: Enlarged | None = None
    black_level: BlackLevel | None = None

    def crop(self, rows: slice, columns: slice) -> "FusedCube":
        """The same cube over part of its area."""
        residual = self.residual
        if residual:
            residual = residual.through(residual.rows[rows], residual.columns[columns])
        return replace(self, images=np.ascontiguousarray(self.images[:, rows, columns]), residual=residual)

    def of_bands(self, bands: Array | list[int]) -> "FusedCube":
        """The same cube in the bands at these positions."""
        return FusedCube(
            self.spectra[bands],
            self.images,
            self.residual and replace(self.residual, core=self.residual.core[bands]),
            self.black_level and self.black_level.of_bands(bands),
        )

    def mixed(self, weights: Array) -> Array:
        """(mixes, rows, columns), for (mixes, bands) weights such as an SRF. The black level is left out."""
        weights = weights.astype(np.float32)
        mixes = mode_product(self.images, weights @ self.spectra, 0)
        if residual := self.residual:
            core = np.matmul(weights, residual.core.swapaxes(0, 1)).swapaxes(0, 1)
            mixes += spatial(np.ascontiguousarray(core), residual.rows, residual.columns)
        return mixes

    def values(self) -> Array:
        """The whole cube: (bands, rows, columns)."""
        cube = np.empty((len(self.spectra), *self.images.shape[1:]), np.float32)
        for rows, strip in self.strips():
            cube[:, rows] = strip
        return cube

    def strips(self) -> Iterator[tuple[slice, Array]]:
        """Runs of rows, each with its (bands, those rows, columns) values. The caller may overwrite those."""
        for rows, strip in self._linear_strips():
            if self.black_level:
                self.black_level.apply(strip)
            yield rows, strip.swapaxes(0, 1)

    def residual_terms(self) -> list[Term]:
        """The cube less its images, as LMN terms: the residual, and what the black level adds."""
        terms = []
        if residual := self.residual:
            bands = np.eye(len(self.spectra), dtype=np.float32)
            terms.append(Term(residual.core, bands, residual.rows, residual.columns))
        return terms + self._raised_terms()

    def _linear_strips(self) -> Iterator[tuple[slice, Array]]:
        """Without the black level. A strip is (rows, bands, columns), which suits both products."""
        _, height, width = self.images.shape
        residual = self.residual
        if residual:
            wide = Banded(residual.columns).along_last(residual.core.swapaxes(0, 1))  # (L, bands, columns)
        for rows in chunks(height, max(STRIP_VALUES // (len(self.spectra) * width), 1)):
            strip = self.spectra @ self.images[:, rows].swapaxes(0, 1)
            if residual:
                near = _reach(residual.rows[rows])
                strip += (residual.rows[rows, near] @ pixels(wide[near])).reshape(strip.shape)
            yield rows, strip

    def _raised_terms(self) -> list[Term]:
        """What the black level adds, in the bands, rows and columns that it touches. Most of it is zero."""
        if self.black_level is None:
            return []
        raised = np.empty((len(self.spectra), *self.images.shape[1:]), np.float32)
        for rows, strip in self._linear_strips():
            before = strip.copy()
            self.black_level.apply(strip)
            raised[:, rows] = (strip - before).swapaxes(0, 1)
        touched = [np.flatnonzero(raised.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        factors = [
            (np.arange(size)[:, None] == index).astype(np.float32)
            for size, index in zip(raised.shape, touched, strict=True)
        ]
        return [Term(raised[np.ix_(*touched)], *factors)] if len(touched[0]) else []


def _reach(matrix: Array) -> slice:
    """The run of a matrix's columns that holds all its weights."""
    used = np.flatnonzero(matrix.any(0))
    return slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 1)
