import numpy as np
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scenes import grid, write

from climb_cli.engine.filters import fill_holes, smooth
from climb_cli.engine.psf import PSF, Axis
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.inputs.sampling import spread_cells
from climb_cli.raster.encoding import Encoding
from climb_cli.raster.grid import Grid, Window, compose
from climb_cli.raster.reader import FillRules

spans = st.builds(lambda start, size: slice(start, start + size), st.integers(-20, 20), st.integers(1, 40))
windows = st.builds(Window, spans, spans)


@given(windows, st.integers(1, 50))
def test_tiles_and_cells_cover_each_pixel_once(window, side):
    for pieces in (window.tiles(side), spread_cells(window, side)):
        count = np.zeros(window.shape)
        for piece in pieces:
            count[piece.within(window)] += 1
        assert (count == 1).all()


@given(windows, st.floats(0, 360), st.floats(0.5, 60), st.sampled_from([1, -1]))
def test_a_crop_is_found_again_on_any_grid(window, degrees, size, flip):
    whole = Grid(30, 30, compose(compose(grid(), Affine.rotation(degrees)), Affine.scale(size, flip * size)))
    assert whole.footprint(whole.crop(window)) == window
    assert whole.offset_of(whole.crop(window)) == (window.rows.start, window.columns.start)


@given(st.floats(1.2, 9), st.floats(-5, 5), st.floats(0.9, 2), st.booleans())
def test_a_blur_averages_around_its_pixels_centre(ratio, origin, fwhm, flipped):
    step = -ratio if flipped else ratio
    axis = Axis(origin + 20 * ratio * flipped, step, 20, int(20 * ratio), PSF(fwhm))
    assert np.allclose(axis.matrix.sum(1), 1, atol=1e-5)
    centroids = axis.matrix @ (np.arange(axis.fine) + 0.5)
    assert np.allclose(centroids[8:12], axis.origin + (np.arange(8, 12) + 0.5) * step, atol=0.05)


@given(arrays(bool, (9, 11)), st.floats(-1e6, 1e6))
def test_masked_values_never_leak(valid, poison):
    cube = np.where(valid, 5, poison)[None].astype(np.float32)
    assert np.allclose(smooth(cube, 1.0, valid)[:, valid], 5)
    assert np.allclose(fill_holes(cube, valid), 5 * valid.any(), atol=1e-3)


@given(st.integers(0, 99), windows)
def test_a_window_reads_as_part_of_the_whole(seed, window):
    rng = np.random.default_rng(seed)
    cube = rng.integers(-1, 4, (2, 24, 24))
    cube[:, np.add(*np.indices((24, 24))) < seed % 20] = 0
    with Opener() as opener:
        file = opener.raster(write("x.tif", cube, grid(), dtype="int16", nodata=-1), FillRules())
        around = file.grid.window.grown(60)
        assert np.array_equal(file.read(window), file.read(around)[:, *window.within(around)], equal_nan=True)


@given(
    st.sampled_from(["uint8", "int16", "uint16", "int32", "float32"]),
    st.integers(0, 255),
    arrays(np.float32, (1, 1, 8), elements=st.floats(-(2.0**40), 2.0**40, width=32) | st.integers(0, 255)),
)
def test_a_value_is_never_stored_as_nodata(dtype, nodata, values):
    stored = Encoding.choose(dtype, nodata).encoded(values)
    assert (stored != nodata).all()
    assert (np.abs(stored - values)[(values >= 0) & (values <= 255)] <= 1).all()
