"""A tile whose fusion is broken is never written as a result."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from scenes import read, rsnr

from climb_cli import load_model
from climb_cli.engine.recipes import auto
from climb_cli.engine.sharpening.fused_cube import BlackLevel

FIRST_TILE, LAST_TILE = np.s_[:, :48, :48], np.s_[:, 48:, 48:]


def chessboard(images):
    """Wild values that the HSI's blur hides."""
    return images + 30 * (-1) ** np.indices(images.shape[1:]).sum(0).astype(np.float32)


def no_solution(cube):
    raise np.linalg.LinAlgError("Eigenvalues did not converge")


def too_high_a_black(cube):
    black = np.full(len(cube.spectra), 4000, np.float32)
    return replace(cube, black_level=BlackLevel(black, black + 1))


FAULTS = {
    "not finite": lambda cube: replace(cube, images=cube.images * np.float32(np.nan)),
    "too bright": lambda cube: replace(cube, images=cube.images * 1.5),
    "wild detail": lambda cube: replace(cube, images=chessboard(cube.images)),
    "last step": too_high_a_black,
    "no solution": no_solution,
}


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_a_broken_tile_is_resampled_marked_and_doubted(climb, pair, monkeypatch, codes, fault):
    restore, calls = auto.restore, count()

    def broken_once(*args, **options):
        cube, as_hsi = restore(*args, **options)
        return (cube if next(calls) else fault(cube)), as_hsi

    monkeypatch.setattr(auto, "restore", broken_once)
    options = "--tile-size", 48, "--threads", 1, "--quality-map", "quality.tif", "--save-model", "model.npz"
    report = climb.fuse(*pair.write(), *options)
    cube, cubic, (error, flags) = read(), pair.cubic(), read("quality.tif")
    assert codes(report) == ["broken-tiles"] and report["warnings"][0]["doubt"]
    assert report["verdict"]["grade"] == "poor"
    assert (
        rsnr(pair.truth[FIRST_TILE], cube[FIRST_TILE]) > rsnr(pair.truth[FIRST_TILE], cubic[FIRST_TILE]) - 0.5
    )
    assert rsnr(pair.truth[LAST_TILE], cube[LAST_TILE]) > rsnr(pair.truth[LAST_TILE], cubic[LAST_TILE]) + 6
    assert (flags[:48, :48] == 2).all() and (flags == 2).sum() == 48 * 48
    assert error[:48, :48].mean() > 2 * error[48:, 48:].mean()
    assert np.allclose(load_model("model.npz").cube().transpose(2, 0, 1), cube, atol=0.05)


def test_a_model_that_is_asked_for_is_written_as_it_is(climb, pair, codes):
    report = climb.fuse(*pair.write(), "--ranks", "1,1,1,1")
    assert "broken-tiles" in codes(report)
    assert np.linalg.matrix_rank(read().reshape(len(pair.hsi), -1), tol=10) == 1
