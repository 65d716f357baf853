"""Accuracy, and the verdict on it, on real ground. Indian Pines comes with the tensorly package."""

import numpy as np
import pytest
import rasterio
from scenes import SHARED, bands_last, blur, box_response, needs_shared, observe, read, rsnr
from scipy import ndimage
from tensorly.datasets import load_indian_pines

import climb_cli


@pytest.mark.parametrize(("bands", "least", "grade"), [(6, 30.6, "good"), (3, 26.4, "fair")])
def test_indian_pines(bands, least, grade):
    scene = load_indian_pines()
    truth = np.asarray(scene.tensor, float)[:144, :144].transpose(2, 0, 1)
    pair = observe(truth, fwhm=1.25, snr=35, response=box_response(np.array(scene.ticks[1]))[:bands])
    denoised = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi), climb_cli.Settings(denoise=True))
    assert rsnr(truth, denoised.cube.transpose(2, 0, 1)) > least
    result = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi))
    score, verdict = rsnr(truth, result.cube.transpose(2, 0, 1)), result.report["verdict"]
    assert score > least - 1
    assert verdict["rsnr_low"] < score < verdict["rsnr_high"]
    bands = zip(truth, result.cube.transpose(2, 0, 1), pair.cubic(), strict=True)
    gain = np.mean([rsnr(true, fused) - rsnr(true, cubic) for true, fused, cubic in bands])
    assert verdict["gain_over_resampling"] == pytest.approx(gain, abs=2.5)
    assert (verdict["grade"], result.report["warnings"]) == (grade, [])


@needs_shared
@pytest.mark.parametrize(("name", "least_gain"), [("houston", 5.0), ("salton_sea", 3.0)])
def test_two_real_sensors_one_scale_down(name, least_gain):
    msi = read(SHARED / "pairs" / name / "msi_aligned.tif")
    rows, columns = (size // 3 * 3 for size in msi.shape[1:])
    truth = read(SHARED / "pairs" / name / "hsi.tif")[:, :rows, :columns]
    truth, msi = np.nan_to_num(truth[np.nanstd(truth, (1, 2)) > 0]), msi[:, :rows, :columns]
    hsi = blur(rows, 3) @ truth @ blur(columns, 3).T
    cube = climb_cli.fuse(bands_last(hsi), bands_last(msi)).cube.transpose(2, 0, 1)
    cubic = ndimage.zoom(hsi, (1, 3, 3), grid_mode=True, mode="reflect")
    shown = np.isfinite(cube[0])
    assert rsnr(truth[:, shown], cube[:, shown]) > rsnr(truth[:, shown], cubic[:, shown]) + least_gain


@needs_shared
@pytest.mark.parametrize("shift", [-0.33, 0.33])
def test_a_shift_across_a_shore_is_no_fault_of_single_bands(shift):
    truth = read(SHARED / "scenes" / "jasper_ridge.tif")[:, :99, :99]
    with rasterio.open(SHARED / "scenes" / "jasper_ridge.tif") as file:
        wavelengths = np.array([float(file.tags(band)["wavelength"]) for band in file.indexes])
    pair = observe(truth, 3, shift=(0, shift), snr=35, response=box_response(wavelengths))
    estimated = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi)).report["estimated"]
    assert estimated["corrections"] == []
    assert estimated["shift"]["columns"] == pytest.approx(shift, abs=0.02)
