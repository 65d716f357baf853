"""Which bands of a pair to show, and the layers that its tiles give to a preview."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.calibration.observation import Calibration, Observation
from climb_cli.engine.sharpening.closed_form import Sharpening
from climb_cli.engine.sharpening.uncertainty import Expectation, error_map
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.prepare.scene import Scene, Tile
from climb_cli.pipeline.scoring.preview import CROP_SIDE, Layers, Preview, colour_bands


@dataclass(frozen=True)
class ShownBands:
    hsi: list[int]  # among the live bands
    msi: list[int]


def start_preview(scene: Scene) -> tuple[Preview, ShownBands]:
    """The MSI's bands are matched by their response, so they need no wavelengths of their own."""
    hsi, srf = scene.pair.hsi.bands, scene.calibration.radiometry.srf
    places = np.array(
        [band.wavelength for band in hsi] if all(b.wavelength for b in hsi) else range(len(hsi)), float
    )
    centres = srf @ places
    wanted = colour_bands([band.wavelength for band in hsi], float(centres.max()))
    in_msi = [int(np.abs(centres - places[index]).argmin()) for index in wanted]
    # Show the cubes where the MSI's bands lie, so that the colours compare; unless it has too few.
    in_hsi = (
        [int(np.abs(places - centres[i]).argmin()) for i in in_msi] if len(set(in_msi[:3])) == 3 else wanted
    )
    crop = scene.output.around(scene.focus, CROP_SIDE)
    preview = Preview(scene.output.window, crop, scene.bands, [scene.live[i] for i in in_hsi])
    return preview, ShownBands(in_hsi, in_msi)


def input_layers(tile: Tile, seen: Observation, calibration: Calibration, shown: ShownBands) -> Layers:
    """Both inputs in the HSI's units, and the HSI's displacement in its own pixels."""
    patch, geometry, radiometry = seen.patch, seen.patch.geometry, calibration.radiometry
    in_hsi_units = radiometry.harmonise(patch.msi) * (radiometry.units / radiometry.gain)[:, None, None]
    displacement = np.zeros((2, *geometry.shape), np.float32) + np.array(tile.shift)[:, None, None]
    if geometry.displacement is not None:
        displacement += geometry.displacement
    on_hsi = {
        "hsi": geometry.spread(tile.patch.hsi[shown.hsi]),
        "displacement": geometry.interpolate(displacement),
    }
    layers = {name: np.where(tile.has_hsi(), layer[:, *tile.core], np.nan) for name, layer in on_hsi.items()}
    return {**layers, "msi": in_hsi_units[shown.msi][:, *tile.core]}


def quality_layer(
    tile: Tile, seen: Observation, sharpening: Sharpening, expectation: Expectation, valid: Array
) -> Array:
    """(3, rows, columns): the expected error, 1 where the inputs disagree, and 1 where there is no MSI."""
    error = error_map(seen, sharpening, expectation)[tile.core]
    disagreeing = seen.patch.geometry.spread(seen.disagreeing)[tile.core] & tile.has_msi()
    return np.where(valid, np.stack([error, disagreeing, ~tile.has_msi()], dtype=np.float32), np.nan)
