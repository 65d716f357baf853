"""The one table that tells a layer's role from its name."""

import pytest

from climb_cli.raster.layers import atmospheric_bands, layers_among, parse_file_name

BROWSER = "2023-07-09-00_00_2023-07-09-23_59_Sentinel-2_L2A"


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("T33UUU_20230709T101601_SCL_20m.jp2", "quality"),
        ("scl_west.tif", "quality"),
        ("20230709_094512_37_24b5_3B_udm2_clip.tif", "quality"),
        ("MSK_DETFOO_B02.jp2", "quality"),
        ("x-QL_QUALITY_CLOUD_COG.tiff", "quality"),
        ("visual.tif", "picture"),
        (f"{BROWSER}_True_color.tiff", "picture"),
        (f"{BROWSER}_Scene_classification_map_.tiff", "picture"),
        ("HLS.L30.T33UUU.2023190T101601.v2.0.VZA.tif", "angle"),
        ("LC08_ST_B10.TIF", "other"),
        ("https://host/WVP.tif?key=1", "other"),
    ],
)
def test_layers_that_are_no_bands(name, role):
    assert parse_file_name(name).layer.role == role


@pytest.mark.parametrize(
    ("name", "band"),
    [
        (f"{BROWSER}_B8A_(Raw).tiff", "B8A"),
        ("LC08_SR_B4.TIF", "B4"),
        ("SCL_masked_B02.tif", "B2"),
        ("coastal_blue.tif", "COASTAL_BLUE"),
        ("rededge1.tif", "REDEDGE1"),
        ("St_Louis.tif", None),
        ("no_cloud.tif", None),
    ],
)
def test_bands_and_names_that_say_nothing(name, band):
    parsed = parse_file_name(name)
    assert (parsed.layer, parsed.band) == (None, band)


def test_cloud_is_a_flag_only_beside_clear():
    assert layers_among(["clear", "cloud"])[1].masks
    assert not layers_among(["scl", "cloud"])[1].masks  # Earth Search's is a probability


@pytest.mark.parametrize(
    ("names", "left_out"),
    [
        ("B1 B2 B9 B11 SCL", "B1 B9"),
        ("B1 B2 B9 B10 B11 Fmask", "B9 B10 B11"),
        ("B1 B8A B9 B10 B11 Fmask", "B9 B10"),
        ("B1 B2 B9 B11", ""),
        ("B01_20m B02_10m B02_20m", "B01_20m"),
        (" ".join(f"B{number}" for number in range(1, 30)) + " AOT", ""),
    ],
)
def test_the_mission_tells_which_bands_show_the_air(names, left_out):
    assert [names.split()[position] for position in atmospheric_bands(names.split())] == left_out.split()
