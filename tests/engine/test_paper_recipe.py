import shlex

import numpy as np
import pytest
from scenes import bands_last, landscape, observe, read, rsnr

from climb_cli import Settings, fuse, load_model
from climb_cli.engine.recipes.paper import vertex_components
from climb_cli.pipeline.fusion import paper_parameters

PAPER = ("--recipe", "paper", "--lambda", 1e-3)


@pytest.fixture
def pair():
    return observe(landscape(48, 48))


@pytest.fixture(autouse=True)
def _short_trials(monkeypatch):
    monkeypatch.setattr(paper_parameters, "TRIAL_SWEEPS", 8)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("climb", ("--ranks", "3,40,40,3", "--lambda", 1e-3)),
        ("bclimb", ("--ranks", "3,48,48,3", "--lambda", 1e-4, "--eta", 1e-3)),
    ],
)
def test_both_algorithms_beat_their_start_and_a_regression_that_knows_the_blur(climb, pair, method, options):
    np.savez("known.npz", **pair.operators)
    command = (*pair.write(), "--recipe", "paper", "--method", method, *options, "--operators", "known.npz")
    climb.fuse(*command, "--max-sweeps", 0)
    start = rsnr(pair.truth, read())
    model = climb.fuse(*command, "--max-sweeps", 200)["model"]
    assert (model["sweeps"], model["tv_power"], model["tv_epsilon"]) == (200, 0.5, 0.01)
    assert rsnr(pair.truth, read()) > max(pair.baseline() + 0.5, start + 4)


@pytest.mark.parametrize("recipe", ["auto", "paper"])
@pytest.mark.parametrize("ranks", [(1, 20, 18, 5), (4, 9, 9, 1), (12, 1, 1, 1)], ids=["Tucker", "LL1", "CPD"])
def test_ranks_reach_the_special_cases(climb, pair, recipe, ranks):
    options = ("--recipe", recipe, "--lambda", 1e-4, "--max-sweeps", 30, "--save-model", "model.npz")
    climb.fuse(*pair.write(), "--ranks", ",".join(map(str, ranks)), *options)
    model = load_model("model.npz")
    assert [term.D.shape for term in model.tiles[0].terms] == [ranks[1:]] * ranks[0]
    assert np.allclose(model.cube().transpose(2, 0, 1), read(), atol=0.1)
    assert rsnr(pair.truth, read()) > 10


def small_fusion(pair, **settings):
    settings = {"ranks": (2, 20, 20, 2), "smoothness": 1e-3, "core_penalty": 0.05, **settings}
    return fuse(bands_last(pair.hsi), bands_last(pair.msi), Settings(recipe="paper", **settings))


def variation(terms, power=0.5, epsilon=0.01):
    factors = [factor for term in terms for factor in (term.A, term.B)]
    return sum(((np.diff(factor, axis=0) ** 2 + epsilon) ** (power / 2)).sum() for factor in factors)


def curvature(terms):
    return sum((np.diff(term.C, 2, axis=0) ** 2).sum() for term in terms)


def core_energy(terms):
    return sum((term.D**2).sum() for term in terms)


@pytest.mark.parametrize(
    ("weight", "penalised"),
    [("smoothness", variation), ("spectral_smoothness", curvature), ("core_penalty", core_energy)],
)
def test_each_weight_shrinks_what_it_penalises(pair, weight, penalised):
    weak, strong = (
        small_fusion(pair, max_sweeps=20, **{"spectral_smoothness": 1e-3, weight: value}).model.tiles[0].terms
        for value in (1e-3, 20)
    )
    assert penalised(strong) < 0.8 * penalised(weak)


def test_p_and_epsilon_enter_the_objective_as_published(climb, pair):
    command = (*pair.write(), "--recipe", "paper", "--ranks", "2,20,20,2", "--lambda", 2, "--max-sweeps", 0)
    (usual,) = climb.fuse(*command, "--save-model", "start.npz")["model"]["objective"]
    (changed,) = climb.fuse(*command, "--tv-power", 1.5, "--tv-epsilon", 0.3)["model"]["objective"]
    start = load_model("start.npz").tiles[0].terms
    assert changed - usual == pytest.approx(2 * (variation(start, 1.5, 0.3) - variation(start)), rel=1e-3)


def test_the_other_published_values_are_options(climb, pair):
    weights = ("--lambda-spectral", 5, "--eta", 0.2)
    model = climb.fuse(
        *pair.write(), *PAPER, *weights, "--ranks", "3,20,20,2", "--components", 4, "--tolerance", 0.05
    )["model"]
    assert (model["lambda"], model["lambda_spectral"], model["eta"]) == (1e-3, 5, 0.2)
    changes = np.abs(np.diff(model["objective"])) / model["objective"][:-1]
    assert changes[-1] <= 0.05 < changes[:-1].min()
    singular_values = np.linalg.svd(read().reshape(45, -1), compute_uv=False)
    assert (singular_values > 1e-5 * singular_values[0]).sum() == 4


def test_ranks_that_do_not_fit_are_cut_with_a_warning(climb, pair, codes):
    report = climb.fuse(*pair.write(), "--ranks", "2,500,30,3")
    assert report["model"]["ranks"] == {"R": 2, "L": 48, "M": 30, "N": 3}
    assert codes(report) == ["ranks"]


@pytest.mark.parametrize(
    ("snr", "shade"), [(50, 0.0), (50, 0.7), (10, 0.0)], ids=["projective", "in shade", "affine"]
)
def test_vca_finds_the_pure_pixels(snr, shade):
    for seed in range(50):
        rng = np.random.default_rng(seed)
        pure = rng.random((4, 4)) + np.eye(4)
        pixels = np.hstack([pure @ rng.dirichlet(np.ones(4), 300).T, pure])
        pixels *= 1 - shade * rng.random(304)
        found = vertex_components(pixels, 4, rng, snr)
        assert sorted(map(tuple, found.T)) == sorted(map(tuple, pixels[:, -4:].T))


def test_estimate_ranks_gives_what_fuse_chooses(climb, pair):
    files = pair.write()
    advice = climb.json("estimate-ranks", *files)
    auto, paper = (advice["recipes"][name] for name in ("auto", "paper"))
    assert climb.fuse(*files)["model"]["term_ranks"] == auto["term_ranks"]
    unaided = rsnr(pair.truth, read())
    climb.fuse(*files, *shlex.split(auto["options"]))
    assert rsnr(pair.truth, read()) > unaided - 0.3

    model = climb.fuse(*files, "--recipe", "paper", "--max-sweeps", 2)["model"]
    assert [*model["ranks"].values(), model["lambda"], model["eta"]] == [
        paper[key] for key in (*"RLMN", "lambda", "eta")
    ]
    first = paper["theorems"]["climb"]["conditions"][0]
    assert (first["left"], first["right"], first["met"]) == (144, paper["L"] * paper["M"] * paper["R"], False)
    assert not paper["theorems"]["climb"]["met"]


@pytest.mark.parametrize("rule", ["held-out", "sam"])
def test_a_selection_rule_takes_its_best_trial(climb, pair, monkeypatch, rule):
    tried, try_candidates = [], paper_parameters.try_candidates
    monkeypatch.setattr(
        paper_parameters, "try_candidates", lambda *a: tried.extend(try_candidates(*a)) or tried
    )
    model = climb.fuse(*pair.write(), "--recipe", "paper", "--selection", rule, "--max-sweeps", 2)["model"]
    best = min(tried, key=lambda trial: trial.score).parameters
    assert len({trial.score for trial in tried}) == 5
    assert (tuple(model["ranks"].values()), model["lambda"]) == (best.ranks, best.penalties.spatial)


def test_the_plain_report_of_ranks(climb, pair):
    text = climb("estimate-ranks", *pair.write(), "--selection", "sam").stdout
    for words in ("SAM to the HSI", "--recipe paper --ranks", "NOT met", "largest covered", "usually exceed"):
        assert words in text
