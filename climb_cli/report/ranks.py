"""The report of estimate-ranks, as JSON and as text."""

from dataclasses import asdict

import numpy as np

from climb_cli.engine.lmn.conditions import Sizes, Theorem, known_operators, largest_ranks, unknown_blur
from climb_cli.engine.lmn.model import Ranks
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.fusion.parameters import Advice, RankAdvice, Trial
from climb_cli.pipeline.options import Settings
from climb_cli.report.documents import Report, noise_section, penalties_section
from climb_cli.report.materials import count_text
from climb_cli.report.text import table

THEOREMS: dict[str, tuple[Theorem, str]] = {
    "climb": (known_operators, "CLIMB, known operators"),
    "bclimb": (unknown_blur, "BCLIMB, unknown blur"),
}
SHOWN_PLACES = (1, 2, 4, 8, 16, 32, 64, 128)  # of singular values, which fall about as a power of the place
CAVEAT = (
    "The conditions are sufficient, not necessary, and hold for noise-free LMN data with generic factors.\n"
    "Useful ranks usually exceed them. Nothing then guarantees recovery:\n"
    "go by the verdict that 'climb fuse' gives."
)


def ranks_body(advice: RankAdvice, settings: Settings) -> Report:
    msi_rows, msi_columns = advice.singular_values
    held_out = advice.scene.sharpening.spectral_map.held_out
    return {
        "sizes": advice.sizes._asdict(),
        "recipes": {name: _recipe(name, one, advice.sizes, settings) for name, one in advice.recipes.items()},
        "evidence": {
            "noise": noise_section(advice.scene),
            "singular_values": {
                "hsi_spectral": _over_the_first(np.sqrt(advice.scene.calibration.subspace.eigenvalues)),
                "msi_rows": _over_the_first(msi_rows),
                "msi_columns": _over_the_first(msi_columns),
            },
            "unexplained_colour": advice.recipes["auto"].choice.unexplained_colour,
            "held_out_detail_error": [
                {"classes": count, "error": error} for count, error in held_out.items()
            ],
            "selection": settings.selection,
            "trials": [_trial(trial) for trial in advice.trials],
        },
    }


def ranks_text(report: Report) -> str:
    recipes, evidence, sizes = report["recipes"], report["evidence"], report["sizes"]
    options = (f"  {recipe['options']}" for recipe in recipes.values())
    parts = [
        f"Parameters, for tiles of {sizes['msi_rows']} x {sizes['msi_columns']} MSI pixels\n"
        + table(_parameter_rows(recipes)),
        "Options for 'climb fuse' (without them, auto cuts each term of each tile at the noise level)\n"
        + "\n".join(options),
        "Evidence\n" + table(_evidence_rows(evidence)),
        count_text(report["materials"]),
    ]
    if evidence["trials"]:
        title = "The paper recipe's choice and its neighbours, in short runs on a small patch"
        parts.append(f"{title}\n{table(_trial_rows(evidence))}")
    for method, (_, title) in THEOREMS.items():
        parts.append(f"Recovery theorem: {title}\n{table(_theorem_rows(recipes, method))}")
    return "\n\n".join([*parts, CAVEAT])


def _over_the_first(singular_values: Array) -> list[float]:
    shares: list[float] = (singular_values / (singular_values[0] or 1)).tolist()
    return shares


def _trial(trial: Trial) -> Report:
    ranks, penalties = trial.parameters.ranks, trial.parameters.penalties
    assert ranks is not None  # the paper recipe always fixes them
    return {**ranks._asdict(), "lambda": penalties.spatial, "score": trial.score}


def _recipe(name: str, advice: Advice, sizes: Sizes, settings: Settings) -> Report:
    penalties = advice.choice.recipe.parameters.penalties
    method = "" if settings.method == "climb" else f" --method {settings.method}"
    tile = f" --tile-size {settings.tile_size}" if settings.tile_size else ""
    seed = f" --seed {settings.seed}" if settings.seed else ""
    weights = f"--lambda {penalties.spatial:.3g} --eta {penalties.core:.3g}"
    return {
        **advice.ranks._asdict(),
        "term_ranks": [list(ranks) for ranks in advice.term_ranks],
        "components": advice.components,
        **penalties_section(penalties),
        "options": f"--recipe {name}{method} --ranks {advice.ranks} {weights}{tile}{seed}",
        "theorems": {
            method: _theorem(theorem, sizes, advice.ranks) for method, (theorem, _) in THEOREMS.items()
        },
    }


def _theorem(theorem: Theorem, sizes: Sizes, ranks: Ranks) -> Report:
    conditions, largest = theorem(sizes, ranks), largest_ranks(theorem, sizes, ranks.R, ranks.N)
    return {
        "met": all(condition.met for condition in conditions),
        "conditions": [{**asdict(condition), "met": condition.met} for condition in conditions],
        "largest_ranks": largest and largest._asdict(),
    }


def _parameter_rows(recipes: Report) -> list[list[str]]:
    rows = [["recipe", *"RLMN", "lambda", "eta"]]
    for name, recipe in recipes.items():
        rows.append([name, *_rank_cells(recipe), f"{recipe['lambda']:.3g}", f"{recipe['eta']:.3g}"])
    return rows


def _trial_rows(evidence: Report) -> list[list[str]]:
    score = "SAM to the HSI, rad" if evidence["selection"] == "sam" else "held-out error"
    rows = [[*"RLMN", "lambda", score]]
    for trial in evidence["trials"]:
        rows.append([*_rank_cells(trial), f"{trial['lambda']:.3g}", f"{trial['score']:.4f}"])
    return rows


def _theorem_rows(recipes: Report, method: str) -> list[list[str]]:
    """A row for each condition, and a column for each recipe."""
    results = [recipe["theorems"][method] for recipe in recipes.values()]
    rows = [["condition", *recipes]]
    for per_recipe in zip(*(result["conditions"] for result in results), strict=True):
        rows.append([per_recipe[0]["statement"], *map(_condition_cell, per_recipe)])
    rows.append(["recovery guaranteed", *("yes" if result["met"] else "no" for result in results)])
    largest = (result["largest_ranks"] for result in results)
    cells = (",".join(_rank_cells(ranks)) if ranks else "none" for ranks in largest)
    return [*rows, ["largest covered R,L,M,N", *cells]]


def _evidence_rows(evidence: Report) -> list[list[str]]:
    rows = [
        [f"{name.upper()} noise", f"{level['sigma']:.3g} in the HSI's units, SNR {level['snr']:.1f} dB"]
        for name, level in evidence["noise"].items()
    ]
    labels = {"hsi_spectral": "HSI spectra", "msi_rows": "MSI rows", "msi_columns": "MSI columns"}
    for name, values in evidence["singular_values"].items():
        rows.append([f"singular values, {labels[name]}", _some_of(values)])
    colour = (f"{terms}: {left:.0%}" for terms, left in enumerate(evidence["unexplained_colour"], 1))
    rows.append(["colour variance left by R terms", "  ".join(colour)])
    errors = (f"{trial['classes']}: {trial['error']:.1%}" for trial in evidence["held_out_detail_error"])
    rows.append(["held-out detail error, by classes", "  ".join(errors)])
    return rows


def _rank_cells(ranks: Report) -> list[str]:
    return [str(ranks[key]) for key in "RLMN"]


def _condition_cell(condition: Report) -> str:
    return f"{condition['left']} >= {condition['right']}: {'met' if condition['met'] else 'NOT met'}"


def _some_of(values: list[float]) -> str:
    """Those at SHOWN_PLACES, and the last."""
    places = [place for place in SHOWN_PLACES if place < len(values)] + [len(values)]
    return "  ".join(f"{place}: {values[place - 1]:.2g}" for place in places)
