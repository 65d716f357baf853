import numpy as np
import pytest
import rasterio
from scenes import NM, blur, box_response, grid, landscape, read, rsnr, write

DEGRADE = (
    "degrade",
    "truth.tif",
    "--hsi",
    "hsi.tif",
    "--msi",
    "msi.tif",
    "--overwrite",
    "--sensor",
    "landsat",
)


@pytest.mark.parametrize(("ratio", "fwhm"), [(4, 1), (2.5, 1.6)])
def test_the_physical_protocol_across_tiles(climb, ratio, fwhm):
    truth = landscape(300, 40)
    write("truth.tif", truth, grid(), NM)
    climb(*DEGRADE, "--ratio", ratio, "--blur", fwhm, "--save-operators", "operators.npz")
    assert rsnr(blur(300, ratio, fwhm) @ truth @ blur(40, ratio, fwhm).T, read("hsi.tif")) > 90
    with np.load("operators.npz") as operators:
        assert rsnr(operators["p1"] @ truth @ operators["p2"].T, read("hsi.tif")) > 90
        assert rsnr(np.tensordot(operators["pm"], truth, 1), read("msi.tif")) > 90
    with rasterio.open("hsi.tif") as hsi, rasterio.open("msi.tif") as msi:
        assert (hsi.transform, msi.transform, hsi.crs) == (grid(ratio), grid(), "EPSG:32633")
        assert msi.descriptions == ("B1", "B2", "B3", "B4", "B5", "B7")
        assert float(hsi.tags(45)["wavelength"]) == 2400


def test_the_papers_protocol(climb, pair):
    pair.write_truth()
    climb(*DEGRADE, "--ratio", 4, "--protocol", "paper")
    taps = 0.5 ** ((np.arange(-4, 5) / 2) ** 2)
    expected = pair.truth
    for axis in (1, 2):
        blurred = sum(
            tap * np.roll(expected, -offset, axis) for offset, tap in enumerate(taps / taps.sum(), -4)
        )
        expected = blurred.take(range(3, 96, 4), axis)
    assert rsnr(expected, read("hsi.tif")) > 90
    assert rsnr(np.tensordot(box_response(), pair.truth, 1), read("msi.tif")) > 90


def test_noise_has_its_ratio_and_follows_the_seed(climb, pair):
    pair.write_truth()
    cubes = []
    for options in ((), ("--snr", 30), ("--snr", 30), ("--snr", 30, "--seed", 1)):
        climb(*DEGRADE, "--ratio", 4, *options)
        cubes.append([read("hsi.tif"), read("msi.tif")])
    for clean, noisy, same, other in zip(*cubes, strict=True):
        assert rsnr(clean, noisy) == pytest.approx(30, abs=0.15)
        assert np.array_equal(noisy, same)
        assert not np.array_equal(noisy, other)


@pytest.mark.parametrize("protocol", ["physical", "paper"])
@pytest.mark.parametrize("ratio", [3, 4])
def test_fault_12_a_bright_point_keeps_its_map_position(climb, ratio, protocol):
    def position(path, without):
        extra = np.nan_to_num(read(path) - without).sum(0)
        extra = np.where(extra > 0.02 * extra.max(), extra, 0)
        row, column = (np.average(index, weights=extra) for index in np.indices(extra.shape))
        with rasterio.open(path) as dataset:
            return pytest.approx(dataset.xy(row, column), abs=2.5)

    cubes, truth = [], landscape().copy()
    for brightness in (1, 6):
        truth[:, 41, 50] *= brightness
        write("truth.tif", truth, grid(), NM)
        climb(*DEGRADE, "--ratio", ratio, "--protocol", protocol)
        climb.fuse("hsi.tif", "msi.tif")
        cubes.append({name: read(name) for name in ("truth.tif", "hsi.tif", "fused.tif")})
    for name, without in cubes[0].items():
        assert position(name, without) == (380_505, 5_819_585), name


def test_saved_operators_serve_fuse(climb, pair):
    pair.write_truth()
    climb(*DEGRADE, "--ratio", 4, "--protocol", "paper", "--snr", 40, "--save-operators", "o.npz")
    report = climb.fuse("hsi.tif", "msi.tif", "--operators", "o.npz", "--reference", "truth.tif")
    assert report["scores"]["pixels"] == 96 * 96
    assert report["scores"]["rsnr"] > pair.baseline() + 1
    assert report["estimated"]["blur"]["rows"]["given"]


def test_nodata_and_blank_bands_do_not_leak(climb, pair):
    truth = np.full((45, 48, 48), 1000.0)
    truth[:, :10], truth[2] = -9999, -9999
    write("truth.tif", truth, grid(), NM, "int16", nodata=-9999)
    climb(*DEGRADE, "--ratio", 4)
    hsi, msi = read("hsi.tif"), read("msi.tif")
    assert np.isnan(hsi[2]).all()
    assert np.allclose(hsi[np.isfinite(hsi)], 1000)
    assert np.isfinite(hsi[3:, 4:]).all()
    assert np.allclose(msi[:, 10:], 1000)


def test_bad_requests(climb, pair):
    pair.write_truth()
    climb.refuses(*DEGRADE, "--ratio", 1, saying="--ratio", status=2)
    climb.refuses(*DEGRADE, "--ratio", 2.5, "--protocol", "paper", saying="whole number", status=2)
    climb.refuses(*DEGRADE, "--ratio", 90, saying="too small")
    climb.refuses(*DEGRADE, "--ratio", 4, "--msi", "hsi.tif", saying="two outputs")
    climb.refuses(*DEGRADE, "--ratio", 4, "--msi", "truth.tif", saying="is an input")
    write("truth.tif", pair.truth, grid())
    climb.refuses(*DEGRADE, "--ratio", 4, saying=["truth.tif", "--wavelengths"])
