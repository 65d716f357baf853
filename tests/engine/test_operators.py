"""The quick forms of the spatial operators, each against its plain definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from climb_cli.engine.deconvolution import Deconvolver
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.tensor import Banded, transposed

ROWS, COLUMNS = np.indices((40, 34))


def random(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def displaced(amplitude, period):
    field = amplitude * np.stack([np.sin(2 * np.pi * COLUMNS / period), np.cos(2 * np.pi * ROWS / period)])
    return Geometry(Axis(0.4, 3, 40, 121), Axis(0, 3, 34, 102, PSF(1.2, 0.2)), field.astype(np.float32))


@pytest.mark.parametrize("shape", [(50, 150), (150, 50), (100, 100), (3, 100)])
def test_a_banded_matrix_gives_the_dense_products(shape):
    new, old = np.indices(shape)
    matrix = random(*shape) * (np.abs(new * shape[1] / shape[0] - old) < 5) * (new // 40 != 1)
    banded, tensor = Banded(matrix), random(shape[1], 4, 5)
    product = np.tensordot(matrix, tensor, 1)
    for axis in range(3):
        turned = np.ascontiguousarray(np.moveaxis(tensor, 0, axis))
        assert np.allclose(banded.along(turned, axis), np.moveaxis(product, 0, axis), atol=1e-5)
    assert np.allclose(banded.last_to_first(np.moveaxis(tensor, 0, 2)), product, atol=1e-5)
    assert np.allclose(banded.first_to_last(tensor), np.moveaxis(product, 0, 2), atol=1e-5)
    assert np.allclose(banded @ tensor[:, 0], product[:, 0], atol=1e-5)


@pytest.mark.parametrize("shape", [(3000, 7), (7, 3000), (1, 1)])
def test_a_transposed_copy(shape):
    copy = transposed(random(*shape))
    assert copy.flags.c_contiguous and np.array_equal(copy, random(*shape).T)


def test_a_displaced_pixel_sees_its_own_footprint():
    geometry, fine = displaced(0.6, 30), ndimage.gaussian_filter(random(2, 121, 102), (0, 1, 1))
    down, across = (
        axis.psf.weights(centres.ravel(), axis.fine, axis.ratio)
        for axis, centres in zip(geometry.axes, geometry.centres, strict=True)
    )
    seen = np.einsum("pi,kij,pj->kp", down, fine, across, optimize=True).reshape(2, 40, 34)
    assert (geometry.degrade(fine) - seen)[:, 1:-1, 1:-1].std() < 0.01 * seen.std()


@pytest.mark.parametrize("axis", [0, 1])
def test_the_slopes_are_those_of_the_degraded_cube(axis):
    geometry, fine = displaced(0.6, 30), random(2, 121, 102)
    step = np.float32(0.01) * (np.arange(2) == axis)[:, None, None]
    ahead, behind = (replace(geometry, displacement=geometry.displacement + by) for by in (step, -step))
    seen, slopes = geometry.sample_with_slopes(geometry.spline(fine))
    difference = (ahead.degrade(fine) - behind.degrade(fine)) / 0.02
    assert np.allclose(seen, geometry.degrade(fine), atol=1e-5)
    assert np.abs(slopes[axis] - difference)[:, 1:-1, 1:-1].max() < 0.01 * difference.std()


@pytest.mark.parametrize("hole", [False, True], ids=["whole", "with a hole"])
@pytest.mark.parametrize("period", [300, 12], ids=["smooth field", "rough field"])
def test_the_deconvolution_gives_back_a_displaced_hsi(period, hole, monkeypatch):
    """A smooth field is solved at once, and the rest by conjugate gradients."""
    # The softer filter for even ground leaves part of the HSI to the residual, so it is switched off here.
    monkeypatch.setattr("climb_cli.engine.deconvolution.EVEN_SHARE", 1e-9)
    geometry = displaced(0.5, period)
    coarse = geometry.degrade(ndimage.gaussian_filter(random(3, 121, 102), (0, 1, 1)))
    used = ~(hole & (np.hypot(ROWS - 20, COLUMNS - 15) < 6))
    deconvolve = Deconvolver(geometry)
    weights, explained = deconvolve.solve(deconvolve.analyse(coarse, used, noise=1e-9))
    again = geometry.degrade(deconvolve.lift(weights))
    assert (again - explained)[:, used].std() < 0.06 * coarse.std()
    assert (again - coarse)[:, used].std() < 0.08 * coarse.std()
