"""The materials' maps: their layers in a tile, their files, and what they add up to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.pipeline.scoring.preview import Layers
from climb_cli.raster.bands import Band
from climb_cli.raster.encoding import Encoding
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.writer import RasterOutput

MISFIT_BANDS = (Band("misfit angle", unit="degrees"), Band("RMS misfit"))
SPECTRA_FILE = "spectra.csv"
USUAL_COUNT = 6  # of materials, for the disk that is needed before they are known

LayerSink = Callable[[Window, Layers], None]  # takes a tile's window on the output's lattice, and its layers


def material_layers(abundances: Array, misfit: Array, valid: Array) -> Layers:
    """With NaN where the (rows, columns) mask `valid` is not set. The maps are changed in place."""
    if not valid.all():
        abundances[:, ~valid] = misfit[:, ~valid] = np.nan
    return {"abundance": abundances, "misfit": misfit}


def material_rasters(folder: Path, grid: Grid, names: Sequence[str] | None) -> dict[str, RasterOutput]:
    """The file of each layer. Until the materials have `names`, the sizes are provisional."""
    bands = [Band(name) for name in names] if names else [Band()] * USUAL_COUNT
    encoding = Encoding.choose("float32")
    return {
        "abundance": RasterOutput(folder / "abundances.tif", grid, bands, encoding),
        "misfit": RasterOutput(folder / "misfit.tif", grid, MISFIT_BANDS, encoding),
    }


@dataclass
class Cover:
    """Sums over the output's pixels that have data."""

    pixels: int = 0
    abundances: Array | float = 0.0  # (materials,)
    misfit_angle: float = 0.0

    def add(self, layers: Layers) -> None:
        if "abundance" in layers:
            valid = np.isfinite(layers["misfit"][0])
            self.pixels += int(valid.sum())
            self.abundances = self.abundances + layers["abundance"].sum((1, 2), where=valid).astype(float)
            self.misfit_angle += float(layers["misfit"][0].sum(where=valid))
