"""From a tile's (components, rows, columns) core on the MSI's grid to the values that the output stores.

The spectra are linear in the core, so it is averaged to the output's pixels first, and only those are
expanded to all bands.
"""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.tensor import Array, multi_product, pixels
from climb_cli.pipeline.inputs.output_grid import OutputTile
from climb_cli.pipeline.prepare.scene import Tile
from climb_cli.pipeline.scoring.preview import Layers
from climb_cli.raster.encoding import Encoding

CHUNK_PIXELS = 1024  # few enough for all their bands to stay in cache between expanding and encoding


@dataclass(frozen=True)
class Expansion:
    """How the output stores its spectra. The same for every tile."""

    encoding: Encoding
    live: list[int]  # positions of the bands that have data
    band_count: int

    def in_all_bands(self, live_basis: Array) -> Array:
        """(bands, components), with zeros for the blank bands."""
        basis = np.zeros((self.band_count, live_basis.shape[1]), np.float32)
        basis[self.live] = live_basis
        return basis

    def blank(self, target: OutputTile) -> Array:
        return np.full((self.band_count, *target.window.shape), self.encoding.nodata, self.encoding.dtype)

    def stored(
        self, tile: Tile, target: OutputTile, basis: Array, core: Array, valid: Array
    ) -> tuple[Array, bool]:
        """(bands, output rows, output columns) in the file's type, and whether its scale clipped any value.

        `basis` is (bands, components). `core` and `valid` lie on the tile's MSI pixels.
        """
        encoding, has_data = self.encoding, target.has_data(valid)
        coefficients = pixels(target.mean(core, valid))
        if not has_data.all():  # what the model holds there must not count as clipped
            coefficients = coefficients * has_data.ravel()
        scaled_basis = basis * np.float32(encoding.gain)
        stored = np.empty((self.band_count, *has_data.shape), encoding.dtype)
        for start in range(0, has_data.size, CHUNK_PIXELS):
            part = slice(start, start + CHUNK_PIXELS)
            if stored.dtype == np.float32 and np.isnan(encoding.nodata):  # nothing to round or to avoid
                np.matmul(scaled_basis, coefficients[:, part], out=pixels(stored)[:, part])
            else:
                encoding.encode(scaled_basis @ coefficients[:, part], pixels(stored)[:, part])
        clipped = encoding.saturates(stored)

        nodata = np.array(encoding.nodata).astype(stored.dtype)
        stored[np.setdiff1d(np.arange(self.band_count), self.live)] = nodata
        if not has_data.all():
            np.copyto(stored, nodata, where=~has_data)
        has_own_gaps = (tile.present != tile.present.any(0)).any((1, 2))
        for band in np.flatnonzero(has_own_gaps):
            stored[self.live[band]][~target.has_data(valid & tile.under(tile.present[band]))] = nodata
        return stored, clipped


def output_term(term: Term, target: OutputTile, basis: Array, valid: Array) -> Term:
    """A term of the tile on the output's pixels, in the HSI's bands and units."""
    spectra = basis @ term.spectra
    if target.weights is None:
        return Term(term.core, spectra, term.rows, term.columns)
    # An average that leaves gaps out is not separable, so the spatial factors go into the core.
    return Term(target.mean(multi_product(term.core, (None, term.rows, term.columns)), valid), spectra)


def output_layers(layers: Layers, target: OutputTile) -> Layers:
    """On the output's pixels. The quality layer's flags are set where any part of a pixel has them."""
    averaged = {name: target.mean_with_gaps(layer) for name, layer in layers.items()}
    if "quality" in averaged:
        averaged["quality"][1:] = np.sign(averaged["quality"][1:])
    return averaged
