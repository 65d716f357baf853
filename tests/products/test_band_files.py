"""One file for each band: sorted into the coarse and the fine image by their pixel size."""

from pathlib import Path

import deliveries
import numpy as np
import pytest
from deliveries import CLEAR, LANDSAT, gaps, layer, look, paired, reflectance, tarred, zipped
from scenes import grid, write

COARSE, FINE = np.rint(1e4 * reflectance(4, 4, 6)), np.rint(1e4 * reflectance(2))


def files(names, cube, size):
    return [write(name, band[None], grid(size)) for name, band in zip(names.split(), cube, strict=True)]


@pytest.mark.parametrize(
    ("coarse", "fine"),
    [
        ("x_B05.tif x_B06.tif x_B8A.tif x_B11.tif", "x_B04.tif x_B08.tif"),
        ("blue.tif green.tif red.tif nir.tif", "photo1.tif photo2.tif"),
        ("a.tif b.tif c.tif d.tif", "e.tif f.tif"),
    ],
)
def test_files_with_the_first_ones_pixel_size_are_its_bands(coarse, fine):
    coarse, fine = files(coarse, COARSE, 3), files(fine, FINE, 1)
    for given in ([*coarse, *fine], [coarse[0], fine[0], *coarse[1:], fine[1]]):
        pair, hsi, msi = paired(*given)
        assert np.array_equal(hsi, COARSE) and np.array_equal(msi, FINE)
        assert [source.role for source in pair.sources] == 4 * ["hsi"] + 2 * ["msi"]


def test_one_scenes_files_may_begin_with_a_fine_band():
    files("B05.tif B06.tif B07.tif B11.tif", COARSE, 3), files("B02.tif B08.tif", FINE, 1)
    for given in (sorted(Path().iterdir()), ["B*.tif"]):
        _, hsi, msi = paired(*given)
        assert np.array_equal(hsi, COARSE) and np.array_equal(msi, FINE)


def test_another_scenes_band_at_the_same_size_is_not_the_coarse_images():
    given = *files("hsi_B1.tif hsi_B2.tif", COARSE[:2], 3), *files("msi_B5.tif", COARSE[3:], 3)
    _, hsi, msi = paired(*given, *files("msi_B8.tif", FINE[:1], 1))
    assert (len(hsi), len(msi)) == (2, 1)


def test_bands_that_are_named_by_their_wavelength():
    Path("cube").mkdir()
    files("cube/x_1050nm.tif cube/x_450.5nm.tif cube/x_550nm.tif cube/x_650nm.tif", COARSE, 3)
    assert look("cube").each("wavelength") == [450.5, 550, 650, 1050]
    pair, _, _ = paired(*sorted(Path("cube").iterdir()), write("msi.tif", FINE, grid()))
    assert [band.wavelength for band in pair.hsi.bands] == [1050, 450.5, 550, 650]


def test_landsat_is_sharpened_by_its_own_pan_band():
    folder = deliveries.landsat(reflectance(7), quality=layer(CLEAR, 22280))
    metadata = folder / f"{LANDSAT}_MTL.txt"
    metadata.write_text(metadata.read_text().replace("L2SP", "L1TP"))
    for path in folder.glob("*_S[RT]_B*"):
        path.rename(str(path).replace("_SR_", "_").replace("_ST_", "_"))
    write(folder / f"{LANDSAT}_B8.TIF", 1e4 * reflectance(1, 24, 36), grid(1.5), (), "uint16")
    whole = look(folder)
    for given in ([folder], sorted(folder.glob("*.TIF")), sorted(folder.iterdir())):
        pair, hsi, msi = paired(*given)
        assert np.array_equal(hsi, whole.stored, equal_nan=True) and pair.hsi.bands == whole.file.bands
        assert (len(msi), len(gaps(msi))) == (1, 4)
    pair, _, _ = paired(*(folder / f"{LANDSAT}_B{number}.TIF" for number in (4, 3, 8)))
    assert pair.hsi.bands == [whole.file.bands[3], whole.file.bands[2]]


def test_hyperion():
    numbers = [7, 8, 57, 77, 224]
    folder = deliveries.hyperion(np.vstack([0 * COARSE[:1], COARSE]), numbers)
    msi = write("msi.tif", FINE, grid())
    for given in ([folder], [zipped(folder)], [tarred("x.tgz", *folder.iterdir())], sorted(folder.iterdir())):
        pair, hsi, _ = paired(*given, msi)
        assert np.array_equal(hsi[1:], COARSE) and pair.sources[0].acquired == "2010-07-09"
    seen = look(folder)
    assert seen.each("wavelength") == pytest.approx([416.64, 426.82, 925.41, 912.45, 2395.5], abs=0.1)
    assert seen.each("good") == [False, True, True, True, True]
    assert seen.each("scale") == [1 / 40] * 3 + [1 / 80] * 2
    assert np.array_equal(paired(*sorted(folder.glob("*B0[57]7*")), msi)[1], COARSE[1:3])


@pytest.mark.parametrize("version", [2, 3])
def test_sentinel2_as_zarr(version):
    fine, coarse = reflectance(2), reflectance(2, 6, 9)
    bands = {"r10m/b08": fine[1], "r10m/b02": fine[0], "r20m/b02": coarse[0], "r20m/b11": coarse[1]}
    store = deliveries.eopf(
        {key: 1e4 * band + 1000 for key, band in bands.items()}, layer(4, 9)[0, :6, :9], version
    )
    if version == 3:
        pytest.importorskip("zarr")
    for path in (store, zipped(store), tarred("store.tgz", store)):
        seen = look(path)
        assert (seen.each("name"), seen.missing) == (["B2", "B8", "B11"], [(2, 0), (2, 1), (3, 0), (3, 1)])
        assert seen.physical[:2, 4:] == pytest.approx(fine[:, 4:], abs=1e-6)
        assert (seen.file.grid.transform, seen.file.grid.crs_name) == (grid(), "EPSG:32633")
        assert seen.file.acquired == "2025-04-15T09:40:41Z"
    group = look(store / "measurements/reflectance/r10m")
    assert (group.each("name"), group.missing, group.file.grid) == (
        ["B2", "B8"],
        seen.missing,
        seen.file.grid,
    )
