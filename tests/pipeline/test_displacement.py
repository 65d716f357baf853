"""The whole scene's displacement field: through tie points where it is smooth, else block by block."""

import numpy as np
import pytest
from scenes import landscape, observe
from scipy import ndimage

from climb_cli import Settings
from climb_cli.pipeline.inputs.pair import align
from climb_cli.pipeline.prepare import displacement, sample
from climb_cli.pipeline.prepare.steps import calibrate
from climb_cli.raster.source import InMemory

RATIO, SIDE = 2, 264


@pytest.mark.parametrize(("period", "by_blocks"), [(500, False), (70, True)], ids=["smooth", "rough"])
def test_the_field_is_found(monkeypatch, period, by_blocks):
    monkeypatch.setattr(displacement, "TIE_SPACING", 36)  # so that a small scene has tie points enough
    monkeypatch.setattr(displacement, "TIE_NODE_SPACING", 30)
    monkeypatch.setattr(sample, "MOST_COARSE", 4000)
    blocks, register_block = [], displacement._register_block
    monkeypatch.setattr(
        displacement, "_register_block", lambda *job: blocks.append(1) or register_block(*job)
    )

    truth = landscape(SIDE, SIDE)[::3]
    places = np.indices((SIDE, SIDE))
    field = 0.7 * np.sin(2 * np.pi * places[::-1] / period)
    moved = np.array([ndimage.map_coordinates(band, places + field, mode="reflect") for band in truth])
    srf = np.eye(15)[[0, 2, 4, 9]]
    hsi, msi = observe(moved, RATIO, 1.2, response=srf).hsi, observe(truth, RATIO, response=srf).msi
    pair = calibrate(
        align(InMemory("hsi", hsi.astype("f")), InMemory("msi", msi.astype("f"))), Settings()
    ).pair

    found = pair.displacement + np.array([axis.psf.shift for axis in pair.axes])[:, None, None]
    true = field.reshape(2, -1, RATIO, SIDE // RATIO, RATIO).mean((2, 4)) / RATIO
    assert bool(blocks) == by_blocks
    assert np.sqrt(np.mean((found - true)[:, 4:-4, 4:-4] ** 2)) < 0.03
