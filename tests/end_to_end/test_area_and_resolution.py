"""--area and --resolution, alone and with the other options."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp
from scenes import CRS, NM, grid, landscape, observe, read, rsnr, write

from climb_cli import load_model
from climb_cli.pipeline.fusion import tiles
from climb_cli.pipeline.inputs.area import read_area
from climb_cli.raster.grid import Grid, compose

NORTH_UP = grid()


def ring(left, top, right, bottom, transform=NORTH_UP, crs=CRS, to="EPSG:4326"):
    """A rectangle of MSI pixels, in lon/lat."""
    x, y = rasterio.transform.xy(
        transform, [top, bottom, bottom, top, top], [left, left, right, right, left], offset="ul"
    )
    return np.transpose(warp.transform(crs, to, x, y)).tolist()


def geojson(*polygons, **members):
    geometry = {"type": "MultiPolygon", "coordinates": polygons}
    features = [{"type": "Feature", "geometry": one} for one in (geometry, None)]
    Path("area.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features, **members})
    )
    return "area.geojson"


def halves_averaged(cube, factor):
    """Area averages of what has data, for a factor in halves. NaN where under half has."""
    halves, side = cube.repeat(2, 1).repeat(2, 2), round(2 * factor)
    rows, columns = (size // side for size in halves.shape[1:])
    blocks = halves[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side)
    count = np.isfinite(blocks).sum((2, 4))
    return np.nansum(blocks, (2, 4)) / np.where(count >= side**2 / 2, count, np.nan)


def test_polygons_crop_and_mask_every_output(climb, pair, clean):
    area = geojson(
        [ring(10, 20, 50, 60), ring(20, 30, 30, 40)], [ring(70, 50, 120, 70)], [ring(-90, 0, -50, 9)]
    )
    extras = "--quality-map", "q.tif", "--materials", "m", "--save-model", "m.npz", "--validate"
    report = climb.fuse(*pair.write(), "--area", area, *extras, "--reference", pair.write_truth())
    inside = np.zeros((96, 96), bool)
    inside[20:60, 10:50] = inside[50:70, 70:] = True
    inside[30:40, 20:30] = False
    assert (report["output"]["rows"], report["output"]["columns"]) == (50, 86)
    assert report["valid_pixels"] == report["scores"]["pixels"] == inside.sum()
    cube = read(like=clean)
    assert rsnr(clean[:, inside], cube[:, inside]) > 40 and np.isnan(cube[:, ~inside]).all()
    for layer in ("q.tif", "m/abundances.tif"):
        assert (np.isfinite(read(layer)) == inside[20:70, 10:]).all()
    assert np.allclose(load_model("m.npz").cube().transpose(2, 0, 1), read(), atol=0.05, equal_nan=True)
    assert climb.json("evaluate", "truth.tif", "truth.tif", "--area", area)["pixels"] == inside.sum()
    climb.refuses("fuse", *pair.write(), "--area", area, "--html", area, "--overwrite", saying="is an input")


def test_tiles_outside_the_polygons_are_not_read(climb, pair, monkeypatch):
    windows, fetch_tile = [], tiles.fetch_tile
    monkeypatch.setattr(tiles, "fetch_tile", lambda *args: windows.append(args[1]) or fetch_tile(*args))
    area = geojson([ring(0, 0, 9, 9)], [ring(90, 90, 96, 96)])
    report = climb.fuse(*pair.write(), "--area", area, "--tile-size", 32, "-o", "x.bsq")
    assert (len(windows), report["tiles"]["count"]) == (2, 9)
    assert np.isfinite(read("x.bsq")[0]).sum() == 81 + 36


def test_an_area_smaller_than_a_pixel_gives_that_pixel(climb, pair, clean):
    climb.fuse(*pair.write(), "--area", geojson([ring(40.1, 50.1, 40.3, 50.3)]), "--html", "page.html")
    assert read().shape == (45, 1, 1) and rsnr(clean[:, 50, 40], read().ravel()) > 30


def test_a_box_only_crops_and_takes_negative_degrees(climb, pair):
    place = Affine(1e-4, 0, -70, 0, -1e-4, -20)
    hsi = pair.write_hsi(transform=compose(place, Affine.scale(4)), crs="EPSG:4326")
    msi = pair.write_msi(transform=place, crs="EPSG:4326")
    output = climb.fuse(hsi, msi, "--area", "-69.998,-20.005,-69.993,-20.001")["output"]
    assert output["transform"] == pytest.approx([1e-4, 0, -69.998, 0, -1e-4, -20.001])
    assert read().shape == (45, 40, 50) and np.isfinite(read()).all()
    a, _, _, _, e, _ = climb.json("fuse", hsi, msi, "--resolution", 30, "--dry-run")["output"]["transform"]
    assert (a * 104_644, e * -110_704) == pytest.approx((30, 30), rel=1e-3)  # metres per degree at 20°


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (compose(grid(), Affine.rotation(30)), CRS),
        (Affine(10, 0, 833_500, 0, -10, 1000), "EPSG:32660"),  # across the antimeridian
        (Affine(1e-4, 0, 179.995, 0, -1e-4, 10), "EPSG:4326"),
        (Affine(1e-4, 0, 250, 0, -1e-4, 10), "EPSG:4326"),
    ],
)
def test_areas_on_awkward_grids(transform, crs):
    image = Grid(96, 96, transform, rasterio.CRS.from_string(crs))
    corners = np.array(ring(10, 20, 80, 60, transform, crs))
    corners[:, 0] = (corners[:, 0] + 180) % 360 - 180
    window, outline = read_area({"type": "Polygon", "coordinates": [corners.tolist()]}).select(
        image, image.window, ""
    )
    assert window.ranges == ((20, 60), (10, 80)) and outline.inside(window).all()
    assert read_area((-180, -90, 180, 90)).select(image, image.window, "")[0] == image.window


def test_a_declared_crs_is_honoured(climb, pair):
    crs = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{str(CRS).replace(':', '::')}"}}
    area = geojson([ring(10, 20, 50, 70, to=CRS)], crs=crs)
    output = climb.json("fuse", *pair.write(), "--area", area, "--dry-run")["output"]
    assert (output["rows"], output["columns"]) == (50, 40)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("<kml/>", "not valid JSON"),
        ("[1, 2]", "not GeoJSON"),
        ('{"type": "Point", "coordinates": [1, 2]}', "only Point"),
        ('{"type": "Polygon", "coordinates": [[1, 2], [3, 4], [5, 7]]}', "no ring"),
        ('{"type": "Polygon", "coordinates": [[[5e5, 2], [3, 4], [5, 7]]]}', "no longitude"),
        ('{"type": "Polygon", "coordinates": [[[1, 2], [3, 4], [5, 7]]]}', "longitude 1.00000 to 5.00000"),
    ],
)
def test_bad_areas_are_refused(climb, pair, text, words):
    Path("a.json").write_text(text)
    climb.refuses("fuse", *pair.write(), "--area", "a.json", saying=["a.json", words])


@pytest.mark.parametrize(
    ("options", "words", "status"),
    [
        (("--area", "1,2,3"), "four numbers", 2),
        (("--area", "3,2,1,4"), "west before east", 2),
        (("--area", "500000,2,600000,4"), "--bounds", 2),
        (("--area", "1,2,3,4"), "outside hsi.tif and msi.tif (longitude ", 1),
        (("--resolution", 0), "metres", 2),
        (("--resolution", 5), "from 10 to", 1),
        (("--resolution", 2000), "too little ground", 1),
    ],
)
def test_bad_requests_are_refused(climb, pair, options, words, status):
    climb.refuses("fuse", *pair.write(), *options, saying=words, status=status)


def test_both_need_georeferencing(climb, pair):
    files = pair.write_hsi(transform=None), pair.write_msi(transform=None)
    for options in (("--area", "1,2,3,4"), ("--resolution", 20)):
        climb.refuses("fuse", *files, *options, saying=["georeferencing", options[0]])


@pytest.mark.parametrize("factor", [2, 2.5])
def test_resolution_gives_area_averages_over_what_has_data(climb, pair, factor):
    pair.msi[:, 31:48, 20:43], pair.hsi[7, 3:6, 15:18] = np.nan, np.nan
    climb.fuse(*pair.write(), "-o", "fine.tif", "--quality-map", "fine_q.tif")
    extras = "--quality-map", "q.tif", "--save-model", "m.npz", "--reference", pair.write_truth()
    report = climb.fuse(*pair.write(), "--resolution", 10 * factor, *extras)
    cube = read()
    assert report["output"]["transform"] == list(grid(factor)[:6])
    assert rsnr(*np.nan_to_num([halves_averaged(read("fine.tif"), factor), cube])) > 55
    assert np.allclose(read("q.tif")[0], halves_averaged(read("fine_q.tif"), factor)[0], 0.05, equal_nan=True)
    has_data = np.isfinite(cube)
    assert np.allclose(load_model("m.npz").cube().transpose(2, 0, 1)[has_data], cube[has_data], atol=0.05)
    truth = halves_averaged(pair.truth, factor)
    assert report["scores"]["rsnr"] == pytest.approx(rsnr(truth[has_data], cube[has_data]), abs=0.05)


def test_tiles_leave_no_seams_at_a_factor_that_is_not_whole(climb):
    files = observe(landscape(96, 96)).write()
    climb.fuse(*files, "--resolution", 15, "-o", "whole.tif")
    report = climb.fuse(*files, "--resolution", 15, "--tile-size", 23, "--co", "COMPRESS=DEFLATE")
    assert report["tiles"]["count"] == 25
    assert min(rsnr(read("whole.tif")[:, row], read()[:, row]) for row in (14, 15, 44, 45)) > 38


def test_a_crop_lies_on_the_whole_scenes_pixels(climb, pair, clean):
    truth = write("truth.tif", halves_averaged(pair.truth, 2.5), grid(2.5), NM)
    options = "--area", geojson([ring(23, 33, 62, 71)]), "--resolution", 25, "--reference", truth
    plan = climb.json("fuse", *pair.write(), *options, "--dry-run")
    report = climb.fuse(*pair.write(), *options, "--html", "page.html", "--fill")
    assert plan["output"] == report["output"]
    assert report["output"]["transform"] == list(grid(2.5, 22.5, 32.5)[:6])
    assert rsnr(halves_averaged(clean, 2.5)[:, 13:28, 9:25], read()) > 40
    assert report["scores"]["pixels"] == 15 * 16
