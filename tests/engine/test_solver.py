from dataclasses import replace

import numpy as np
import pytest
from scenes import blur

from climb_cli.engine.lmn.conditions import Sizes, known_operators, largest_ranks, unknown_blur
from climb_cli.engine.lmn.model import Ranks, Term, reconstruct
from climb_cli.engine.lmn.objective import FREE_BLOCKS, Objective, Penalties, View
from climb_cli.engine.lmn.solver import Stopping, solve
from climb_cli.engine.tensor import eigenvalue_bound, mode_product

ALL_PENALTIES = Penalties(0.3, 0.2, 0.1)


def problem(ranks, blind, penalties, side=12, bands=9, msi_bands=4, holes=False, identity=False):
    """Noise-free LMN data, its objective, and its true terms."""
    rng = np.random.default_rng(0)
    p1, p2, pm = blur(side, 2), blur(side, 2, 1.3), rng.standard_normal((msi_bands, bands)) / bands**0.5
    terms = []
    for rows, columns, spectral in ranks:
        factors = [
            np.linalg.qr(rng.standard_normal(shape))[0]
            for shape in ((bands, spectral), (side, rows), (side, columns))
        ]
        terms.append(Term(rng.standard_normal((spectral, rows, columns)), *factors[: 1 if identity else 3]))
    cube = reconstruct(terms)
    hsi, msi = p1 @ cube @ p2.T, np.tensordot(pm, cube, 1)
    used = [rng.random(image.shape[1:]) > 0.2 * holes for image in (hsi, msi)]
    coarse = (
        View(hsi, used[0], (None, None, None), FREE_BLOCKS) if blind else View(hsi, used[0], (None, p1, p2))
    )
    objective = Objective((coarse, View(msi, used[1], (pm, None, None))), penalties, np.eye(bands))
    return objective, [term.with_coarse_factors(p1, p2) if blind else term for term in terms]


def disturbed(terms, by):
    rng = np.random.default_rng(1)
    return [
        Term(
            *(
                None if v is None else v + by * v.std() * rng.standard_normal(v.shape)
                for v in vars(term).values()
            )
        )
        for term in terms
    ]


def test_the_model_is_a_sum_of_tucker_terms():
    _, terms = problem([(3, 4, 2), (2, 2, 3)], False, Penalties())
    expected = sum(np.einsum("nlm,il,jm,kn->kij", t.core, t.rows, t.columns, t.spectra) for t in terms)
    assert np.allclose(reconstruct(terms), expected)
    assert [term.ranks for term in terms] == [(3, 4, 2), (2, 2, 3)]


def test_the_objective_is_the_papers():
    objective, terms = problem([(3, 4, 2)], False, ALL_PENALTIES)
    (term,) = disturbed(terms, 0.3)
    (hsi, msi), cube = objective.views, term.cube()
    _, p1, p2 = hsi.operators
    misfit = ((hsi.data - p1 @ cube @ p2.T) ** 2).sum() + (
        (msi.data - np.tensordot(msi.operators[0], cube, 1)) ** 2
    ).sum()
    variation = sum(((np.diff(f, axis=0) ** 2 + 0.01) ** 0.25).sum() for f in (term.rows, term.columns))
    penalty = (
        0.3 * variation + 0.2 * (np.diff(term.spectra, 2, axis=0) ** 2).sum() + 0.05 * (term.core**2).sum()
    )
    assert objective.value([term]) == pytest.approx(misfit / 2 + penalty)


@pytest.mark.parametrize("identity", [False, True])
@pytest.mark.parametrize("blind", [False, True])
def test_gradients_match_finite_differences(blind, identity):
    ranks = [(12, 12, 2), (12, 12, 3)] if identity else [(3, 4, 2), (2, 5, 3)]
    objective, terms = problem(ranks, blind, ALL_PENALTIES, holes=True, identity=identity)
    term, other = disturbed(terms, 0.5)
    images = [[view.image(t) for view in objective.views] for t in (term, other)]
    targets = [
        image + residual for image, residual in zip(images[0], objective.residuals(images), strict=True)
    ]
    assert len(objective.blocks(term)) == 4 + 2 * blind - 2 * identity
    for block in objective.blocks(term):
        value = getattr(term, block)
        gradient, lipschitz = objective.gradient(term, block, targets)

        def at(step, block=block, value=value):
            return objective.value([replace(term, **{block: value + step}), other])

        steps = 1e-6 * np.eye(value.size).reshape(-1, *value.shape)
        assert np.allclose(gradient.ravel(), [(at(step) - at(-step)) / 2e-6 for step in steps], atol=1e-5), (
            block
        )
        assert at(-gradient / lipschitz) <= at(0) - (gradient**2).sum() / (2 * lipschitz) + 1e-9, block


@pytest.mark.parametrize(("blind", "theorem"), [(False, known_operators), (True, unknown_blur)])
def test_noise_free_data_inside_the_theorems_is_recovered(blind, theorem):
    """From a nearby start: every factor is disturbed by 20 % of its spread."""
    assert all(condition.met for condition in theorem(Sizes(10, 10, 20, 20, 6), Ranks(2, 3, 3, 3)))
    objective, truth = problem([(3, 3, 3)] * 2, blind, Penalties(), side=20, bands=14, msi_bands=6)
    start, cube = disturbed(truth, 0.2), reconstruct(truth)
    found = solve(objective, start, Stopping(700, 0)).terms
    assert np.linalg.norm(reconstruct(start) - cube) > 0.2 * np.linalg.norm(cube)
    assert np.linalg.norm(reconstruct(found) - cube) < 1e-3 * np.linalg.norm(cube)


@pytest.mark.parametrize("blind", [False, True])
def test_the_history_is_the_objective_and_falls_below_the_truths(blind):
    objective, truth = problem([(3, 3, 2), (2, 3, 3)], blind, ALL_PENALTIES, holes=True)
    start = disturbed(truth, 0.3)
    found = solve(objective, start, Stopping(60, 0))
    assert found.objective[0] == pytest.approx(objective.value(start))
    assert found.objective[-1] == pytest.approx(objective.value(found.terms))
    assert found.objective[-1] < objective.value(truth) < found.objective[0]


def test_the_solver_stops_at_its_tolerance():
    objective, terms = problem([(3, 3, 2)], False, ALL_PENALTIES)
    history = np.array(solve(objective, disturbed(terms, 0.3), Stopping(500, 1e-3)).objective)
    changes = np.abs(np.diff(history)) / history[:-1]
    assert changes[-1] <= 1e-3 < changes[:-1].min()


def test_the_proximal_term_holds_the_start():
    objective, terms = problem([(3, 3, 2)], False, Penalties())
    start = disturbed(terms, 0.3)
    free, held = (
        reconstruct(solve(objective, start, Stopping(30, 0), proximal).terms) for proximal in (0, 100)
    )
    assert np.linalg.norm(held - reconstruct(start)) < 0.1 * np.linalg.norm(free - reconstruct(start))


def test_largest_ranks_of_the_papers_experiment():
    sizes = Sizes(25, 25, 100, 100, 6)
    known, blind = (largest_ranks(theorem, sizes, 4, 3) for theorem in (known_operators, unknown_blur))
    assert (known.L * known.M, known.N) == (156, 3)  # 12 × 13 × 4 ≤ 625
    assert blind == Ranks(4, 6, 6, 3)
    assert largest_ranks(unknown_blur, sizes._replace(msi_bands=4), 4, 3) is None


@pytest.mark.parametrize("columns", [1, 3, 40])
def test_the_eigenvalue_bound_is_close_and_never_low(columns):
    factor = np.random.default_rng(columns).standard_normal((40, columns))
    assert 1 - 1e-9 <= eigenvalue_bound(factor @ factor.T) / np.linalg.norm(factor, 2) ** 2 < 1.15


@pytest.mark.parametrize("flip", [1, -1])
def test_banded_products_equal_dense_ones(flip):
    matrix = np.where(blur(210, 3) > 1e-4, blur(210, 3), 0)[::flip]
    matrix[32:64] = 0
    cube = np.random.default_rng(0).random((2, 210, 210))
    assert np.allclose(mode_product(cube, matrix, 1), matrix @ cube)
    assert np.allclose(mode_product(cube, matrix, 2), cube @ matrix.T)
