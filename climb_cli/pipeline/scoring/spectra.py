"""The spectra that the page shows when a pixel is clicked."""

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.scoring.preview import Preview, SpectraGrid
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Source

READ_SIDE = 256  # pixels read at once; a GeoTIFF's usual block, and some 60 MB of 224 bands


def add_spectra(preview: Preview, fused: Source, reference: Source | None, scene: Scene | None) -> None:
    """`fused` and `reference` lie on the preview's area, and are both in the stored units of `fused`."""
    gain, offset = preview.unit_change(fused.bands)
    for view in preview.views.values():
        rows, columns = view.spectrum_places(preview.area)
        for name, source in (("fused", fused), ("reference", reference)):
            if source:
                cube = _read_at(source, rows, columns) * gain + offset
                view.spectra[name] = SpectraGrid(cube, np.arange(len(rows)), np.arange(len(columns)))
        if scene:
            view.spectra["hsi"] = _hsi_spectra(scene, rows, columns)


def _hsi_spectra(scene: Scene, rows: Array, columns: Array) -> SpectraGrid:
    """Of the HSI pixels over these rows and columns of the output. Each is kept once."""
    pair = scene.pair
    rows, columns = scene.output.centres(rows, columns)
    hsi_rows, row_index = np.unique(pair.rows.owners()[rows], return_inverse=True)
    hsi_columns, column_index = np.unique(pair.columns.owners()[columns], return_inverse=True)
    cube = np.full((len(scene.bands), len(hsi_rows), len(hsi_columns)), np.nan, np.float32)
    cube[scene.live] = _read_at(pair.hsi, hsi_rows, hsi_columns)
    return SpectraGrid(cube, row_index, column_index)


def _read_at(source: Source, rows: Array, columns: Array) -> Array:
    """(bands, rows, columns) where these ascending rows and columns cross."""
    cube = np.empty((len(source.bands), len(rows), len(columns)), np.float32)
    for row_part in _by_block(rows):
        for column_part in _by_block(columns):
            some_rows, some_columns = rows[row_part], columns[column_part]
            block = source.read(Window(_span(some_rows), _span(some_columns)))
            picked = block[:, some_rows - some_rows[0]][:, :, some_columns - some_columns[0]]
            cube[:, row_part, column_part] = picked
    return cube


def _by_block(places: Array) -> list[slice]:
    """The runs of `places` that lie in one block."""
    _, starts, counts = np.unique(places // READ_SIDE, return_index=True, return_counts=True)
    return [slice(start, start + count) for start, count in zip(starts, counts, strict=True)]


def _span(places: Array) -> slice:
    return slice(int(places[0]), int(places[-1]) + 1)
