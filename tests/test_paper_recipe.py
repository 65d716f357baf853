import shlex

import numpy as np
import pytest
from scenes import landscape, observe, read, rsnr

from climb_cli import load_model
from climb_cli.engine.recipes.paper import vertex_components
from climb_cli.pipeline.fusion import paper_parameters

PAPER = ("--recipe", "paper", "--lambda", 1e-3)


@pytest.fixture
def pair():
    return observe(landscape(48, 48))


@pytest.fixture(autouse=True)
def _short_trials(monkeypatch):
    monkeypatch.setattr(paper_parameters, "TRIAL_SWEEPS", 8)


@pytest.mark.parametrize("method", ["climb", "bclimb"])
def test_both_algorithms_sharpen(climb, pair, method):
    model = climb.fuse(
        *pair.write(), *PAPER, "--method", method, "--ranks", "3,40,40,3", "--max-sweeps", 200
    )["model"]
    assert (model["sweeps"], model["tv_power"], model["tv_epsilon"]) == (200, 0.5, 0.01)
    assert rsnr(pair.truth, read()) > rsnr(pair.truth, pair.hsi.repeat(4, 1).repeat(4, 2)) + 5


@pytest.mark.parametrize("recipe", ["auto", "paper"])
@pytest.mark.parametrize("ranks", [(1, 20, 18, 5), (4, 9, 9, 1), (12, 1, 1, 1)], ids=["Tucker", "LL1", "CPD"])
def test_ranks_reach_the_special_cases(climb, pair, recipe, ranks):
    options = ("--recipe", recipe, "--lambda", 1e-4, "--max-sweeps", 30, "--save-model", "model.npz")
    climb.fuse(*pair.write(), "--ranks", ",".join(map(str, ranks)), *options)
    model = load_model("model.npz")
    assert [term.D.shape for term in model.tiles[0].terms] == [ranks[1:]] * ranks[0]
    assert np.allclose(model.cube().transpose(2, 0, 1), read(), atol=0.1)
    assert rsnr(pair.truth, read()) > 10


@pytest.mark.parametrize(
    "option",
    [
        ("--lambda", 0.1),
        ("--lambda-spectral", 5),
        ("--eta", 5),
        ("--tv-power", 1),
        ("--tv-epsilon", 1),
        ("--tolerance", 0.9),
        ("--components", 4),
    ],
)
def test_every_published_value_is_an_option(climb, pair, option):
    base = (*pair.write(), *PAPER, "--ranks", "2,20,20,2", "--max-sweeps", 8)
    assert climb.fuse(*base)["model"]["objective"][-1] != climb.fuse(*base, *option)["model"]["objective"][-1]


def test_ranks_that_do_not_fit_are_cut_with_a_warning(climb, pair, codes):
    report = climb.fuse(*pair.write(), "--ranks", "2,500,30,3")
    assert report["model"]["ranks"] == {"R": 2, "L": 48, "M": 30, "N": 3}
    assert codes(report) == ["ranks"]


def test_vca_finds_the_pure_pixels():
    rng = np.random.default_rng(0)
    pure = rng.random((4, 4)) + np.eye(4)
    found = vertex_components(np.hstack([pure @ rng.dirichlet(np.ones(4), 300).T, pure]), 4, rng)
    assert sorted(map(tuple, found.T)) == sorted(map(tuple, pure.T))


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
