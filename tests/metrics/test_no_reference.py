"""Dλ, Ds and HQNR against their definitions, written out here the slow way."""

import numpy as np
import pytest
from scenes import NM, box_response, grid, landscape, observe, write
from scipy import ndimage

from climb_cli.metrics.no_reference import block_side, q2n_index, q_index
from climb_cli.pipeline.scoring import evaluation

INPUTS = ("--hsi", "hsi.tif", "--msi", "msi.tif")


def conjugate(z):
    return np.concatenate([z[:1], -z[1:]])


def product(p, q):
    """Of hypercomplex numbers along the first axis, by the Cayley-Dickson construction."""
    if len(p) == 1:
        return p * q
    (a, b), (c, d) = np.split(p, 2), np.split(q, 2)
    return np.concatenate(
        [product(a, c) - product(conjugate(d), b), product(d, a) + product(b, conjugate(c))]
    )


def slow_q2n(x, y):
    mean, deviation = x.mean(1, keepdims=True), x.std(1, ddof=1, keepdims=True)
    padding = np.ones((2 ** int(np.ceil(np.log2(len(x)))) - len(x), x.shape[1]))
    z, v = (np.vstack([(cube - mean) / deviation + 1, padding]) for cube in (x, y))
    mean_z, mean_v = z.mean(1), v.mean(1)
    covariance = product(z, conjugate(v)).mean(1) - product(mean_z, conjugate(mean_v))
    size_z, size_v = np.linalg.norm(mean_z), np.linalg.norm(mean_v)
    variances = z.var(1).sum() + v.var(1).sum()
    return 4 * np.linalg.norm(covariance) * size_z * size_v / (variances * (size_z**2 + size_v**2))


def slow_q(x, y):
    c = np.cov(x.ravel(), y.ravel())
    return 4 * c[0, 1] * x.mean() * y.mean() / ((c[0, 0] + c[1, 1]) * (x.mean() ** 2 + y.mean() ** 2))


def blocks(cube, side):
    return [
        cube[..., top : top + side, left : left + side].reshape(*cube.shape[:-2], -1)
        for top in range(0, cube.shape[-2], side)
        for left in range(0, cube.shape[-1], side)
    ]


def mean_q(x, y, side):
    return np.mean(list(map(slow_q, blocks(x, side), blocks(y, side))))


def test_q_by_hand():
    x = np.array([[1.0, 2, 3]])
    others = np.array([x[0], 2 * x[0], x[0] + 2, 4 - x[0], [2, 2, 2]])
    assert q_index(x, others)[0] == pytest.approx([1, 0.8 * 0.8, 0.8, -1, 0])
    assert q_index(np.zeros((1, 3)), np.zeros((1, 3))) == 1


@pytest.mark.parametrize("bands", [1, 2, 4, 7, 8, 21])
def test_q2n_is_that_of_the_hypercomplex_product(bands):
    rng = np.random.default_rng(bands)
    x = rng.random((bands, 40))
    y = rng.standard_normal((bands, bands)) @ x / bands + x  # bands that mix fill the imaginary parts
    assert q2n_index(x, y) == pytest.approx(slow_q2n(x, y))
    assert q2n_index(x, x) == pytest.approx(1)


@pytest.mark.parametrize("msi_bands", [1, 3], ids=["panchromatic", "multispectral"])
def test_the_command_gives_the_published_scores_across_tiles(climb, monkeypatch, msi_bands):
    monkeypatch.setattr(evaluation, "AGREEMENT_TILE", 64)
    nm = NM[::4]
    pair = observe(
        landscape()[::4], response=box_response(nm, [(400, 900), (1000, 1700), (1800, 2400)][:msi_bands])
    )
    pair.write_hsi(nm=nm)
    pair.write_msi(0.01 * pair.msi + 7)  # in other units
    np.savez("known.npz", **pair.operators)
    fused = 1.03 * ndimage.gaussian_filter(pair.truth, (0, 1, 1))
    report = climb.json("evaluate", write("a.tif", fused, grid(), nm), *INPUTS, "--operators", "known.npz")

    p1, p2 = pair.operators["p1"], pair.operators["p2"]
    d_lambda = 1 - np.mean(list(map(slow_q2n, blocks(pair.hsi, 8), blocks(p1 @ fused @ p2.T, 8))))
    d_s = np.mean(
        [
            abs(mean_q(fine, pan, 32) - mean_q(coarse, p1 @ pan @ p2.T, 8))
            for pan in pair.msi
            for fine, coarse in zip(fused, pair.hsi, strict=True)
        ]
    )
    assert min(d_lambda, d_s) > 0.01
    expected = {
        "d_lambda": d_lambda,
        "d_s": d_s,
        "hqnr": (1 - d_lambda) * (1 - d_s),
        "block": 32,
        "blocks": 9,
    }
    assert report["no_reference"] == pytest.approx(expected, abs=2e-4)


def test_each_distortion_raises_its_own_score_and_holes_do_not(climb, pair):
    pair.write()

    def scores(cube):
        return climb.json("evaluate", write("a.tif", cube, grid(), NM), *INPUTS)["no_reference"]

    true = scores(pair.truth)
    recoloured = scores(pair.truth * np.linspace(0.9, 1.1, 45)[:, None, None] + 300)
    blocky = scores(pair.hsi.repeat(4, 1).repeat(4, 2))
    assert recoloured["d_lambda"] > 5 * true["d_lambda"]
    assert blocky["d_s"] > 2 * true["d_s"]

    holed = pair.truth.copy()
    holed[:, :40, :50] = holed[7] = holed[9, :, 60] = np.nan
    assert scores(holed)["hqnr"] == pytest.approx(true["hqnr"], abs=0.02)
    assert "HQNR" in climb("evaluate", "a.tif", *INPUTS).stdout


def test_blocks_grow_with_the_ratio():
    assert [block_side(ratio) for ratio in (2, 4, 8.0001, 8.33, 30)] == [32, 32, 32, 64, 128]
