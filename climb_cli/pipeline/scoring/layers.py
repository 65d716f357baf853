"""Which bands of a pair to show, and the layers that its tiles give to a preview."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.sensing.calibration import Observation
from climb_cli.engine.sharpening.learning import Sharpening
from climb_cli.engine.sharpening.uncertainty import expected_error
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.scene.calibration import Scene
from climb_cli.pipeline.scene.tiling import Tile
from climb_cli.pipeline.scoring.preview import CROP_SIDE, Layers, Preview, colour_bands


@dataclass(frozen=True)
class ShownBands:
    hsi: list[int]  # among the live bands
    msi: list[int]


def start_preview(scene: Scene) -> tuple[Preview, ShownBands]:
    """The MSI's bands are matched by their response, so they need no wavelengths of their own."""
    hsi, response = scene.pair.hsi.bands, scene.sensing.radiometry.response
    places = np.array(
        [band.wavelength for band in hsi] if all(b.wavelength for b in hsi) else range(len(hsi)), float
    )
    centres = response @ places
    wanted = colour_bands([band.wavelength for band in hsi], float(centres.max()))
    in_msi = [int(np.abs(centres - places[index]).argmin()) for index in wanted]
    # Show the cubes where the MSI's bands lie, so that the colours compare; unless it has too few.
    in_hsi = (
        [int(np.abs(places - centres[i]).argmin()) for i in in_msi] if len(set(in_msi[:3])) == 3 else wanted
    )
    preview = Preview(
        scene.window, scene.around_focus(CROP_SIDE), scene.bands, [scene.live[i] for i in in_hsi]
    )
    return preview, ShownBands(in_hsi, in_msi)


def input_layers(tile: Tile, seen: Observation, shown: ShownBands) -> Layers:
    patch = tile.patch
    msi = np.where(patch.msi_valid, seen.fine[shown.msi] * seen.subspace.scale, np.nan)
    return {
        "hsi": np.where(tile.valid(), patch.spread(patch.hsi[shown.hsi])[:, *tile.core], np.nan),
        "msi": msi[:, *tile.core],
    }


def quality_layer(tile: Tile, seen: Observation, sharpening: Sharpening) -> Array:
    """(2, rows, columns): the expected error, and 1 where the inputs disagree."""
    both = np.stack(
        [expected_error(seen, sharpening), tile.patch.spread(seen.disagreeing).astype(np.float32)]
    )
    return np.where(tile.valid(), both[:, *tile.core], np.nan)
