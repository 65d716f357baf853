"""Saved models: an .npz of plain arrays, written tile by tile. The format is in docs/formats.md."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from climb_cli.engine.tensor import Array, multi_product
from climb_cli.errors import ClimbError
from climb_cli.pipeline.fusion.tiles import FusedTile, Sink
from climb_cli.pipeline.options import PathLike
from climb_cli.pipeline.prepare.scene import Scene

FORMAT, FORMAT_VERSION = "climb-lmn-model", 1


@dataclass(frozen=True)
class Factors:
    """One material term, D ×₁ A ×₂ B ×₃ C."""

    A: Array  # (tile rows, L)
    B: Array  # (tile columns, M)
    C: Array  # (bands, N), in the HSI's units
    D: Array  # (L, M, N)

    def cube(self) -> Array:
        """(tile rows, tile columns, bands)."""
        return multi_product(self.D, (self.A, self.B, self.C))


@dataclass(frozen=True)
class ModelTile:
    row: int
    column: int
    valid: Array  # (tile rows, tile columns)
    terms: Sequence[Factors]


@dataclass(frozen=True)
class Model:
    """The LMN model of a fused scene. Tiles without data are left out."""

    shape: tuple[int, int, int]  # rows, columns, bands
    tiles: Sequence[ModelTile]
    good_bands: Sequence[bool]
    wavelengths: Sequence[float | None]  # nm
    crs: str | None  # WKT
    transform: Sequence[float] | None  # a, b, c, d, e, f, as in rasterio
    materials: int | None = (
        None  # R. A tile's term after those is the HSI's residual. None: all are materials
    )

    def cube(self) -> Array:
        """(rows, columns, bands) in float32, with NaN where there is no data."""
        cube = np.full(self.shape, np.nan, np.float32)
        for tile in self.tiles:
            part = cube[
                tile.row : tile.row + tile.valid.shape[0], tile.column : tile.column + tile.valid.shape[1]
            ]
            part[tile.valid] = np.sum([term.cube() for term in tile.terms], 0)[tile.valid]
        cube[..., ~np.array(self.good_bands)] = np.nan
        return cube


def model_tile(scene: Scene, tile: FusedTile) -> ModelTile:
    place = tile.window.within(scene.output.window)
    rows, columns = (np.eye(size, dtype=np.float32) for size in place.shape)
    terms = [
        Factors(
            rows if t.rows is None else t.rows,
            columns if t.columns is None else t.columns,
            t.spectra,
            t.core.transpose(1, 2, 0),
        )
        for t in tile.terms
    ]
    return ModelTile(place.rows.start, place.columns.start, tile.valid, terms)


def model_header(scene: Scene, materials: int) -> dict[str, Any]:
    grid = scene.output.grid
    return {
        "shape": (grid.height, grid.width, len(scene.bands)),
        "good_bands": [band.good for band in scene.bands],
        "wavelengths": [band.wavelength for band in scene.bands],
        "crs": grid.crs.to_wkt() if grid.crs else None,
        "transform": None if grid.transform is None else list(grid.transform[:6]),
        "materials": materials,
    }


@contextmanager
def model_writer(path: Path, scene: Scene, materials: int) -> Iterator[Sink]:
    places: list[dict[str, int]] = []
    with zipfile.ZipFile(path, "w") as archive:

        def store(name: str, array: Array) -> None:
            member = zipfile.ZipInfo(f"{name}.npy")
            if np.count_nonzero(array) < array.size / 2:  # other values hardly shrink, and take long
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)

        def write(fused: FusedTile) -> None:
            tile = model_tile(scene, fused)
            if tile.terms:
                store(f"tile{len(places)}_valid", tile.valid)
                for index, term in enumerate(tile.terms):
                    for name, factor in vars(term).items():
                        store(f"tile{len(places)}_term{index}_{name}", factor)
                places.append({"row": tile.row, "column": tile.column, "terms": len(tile.terms)})

        yield write
        store(
            "header",
            np.array(
                json.dumps(
                    {
                        "format": FORMAT,
                        "version": FORMAT_VERSION,
                        **model_header(scene, materials),
                        "tiles": places,
                    }
                )
            ),
        )


def load_model(path: PathLike) -> Model:
    """Read a file written by `climb fuse --save-model`."""
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] > FORMAT_VERSION:
                raise ClimbError(
                    f"{path}: is in version {header['version']} of the model format. "
                    "Upgrade climb to read it."
                )
            tiles = [
                ModelTile(
                    place["row"],
                    place["column"],
                    archive[f"tile{t}_valid"],
                    [
                        Factors(*(archive[f"tile{t}_term{r}_{name}"] for name in "ABCD"))
                        for r in range(place["terms"])
                    ],
                )
                for t, place in enumerate(header["tiles"])
            ]
            rows, columns, bands = header["shape"]
            described = {key: header[key] for key in ("good_bands", "wavelengths", "crs", "transform")}
            return Model((rows, columns, bands), tiles, **described, materials=header.get("materials"))
    except (OSError, KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ClimbError(
            f"{path}: is not a whole climb model ({error}). Write one with 'climb fuse --save-model'."
        ) from error
