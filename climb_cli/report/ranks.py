"""The report of estimate-ranks, as JSON and as text."""

from dataclasses import asdict

import numpy as np

from climb_cli.engine.lmn.conditions import Sizes, Theorem, known_operators, largest_ranks, unknown_blur
from climb_cli.engine.lmn.model import Ranks
from climb_cli.pipeline.options import Settings
from climb_cli.pipeline.runs.estimate_ranks import Advice, RankAdvice
from climb_cli.report.sections import Report, noise_section, penalties_section
from climb_cli.report.text import table

THEOREMS: dict[str, tuple[Theorem, str]] = {
    "climb": (known_operators, "CLIMB, known operators"),
    "bclimb": (unknown_blur, "BCLIMB, unknown blur"),
}
CAVEAT = (
    "The conditions are sufficient, not necessary, and hold for noise-free LMN data with generic factors.\n"
    "Useful ranks usually exceed them. Nothing then guarantees recovery:\n"
    "judge the result with 'climb fuse --validate'."
)


def ranks_body(advice: RankAdvice, settings: Settings) -> Report:
    subspace = advice.scene.sensing.subspace
    singular = dict(
        zip(
            ("hsi_spectral", "msi_rows", "msi_columns"),
            (np.sqrt(subspace.spectrum), *advice.singular_values),
            strict=True,
        )
    )
    held_out = advice.scene.sharpening.spectral_map.held_out
    return {
        "sizes": advice.sizes._asdict(),
        "recipes": {name: _recipe(name, one, advice.sizes, settings) for name, one in advice.recipes.items()},
        "evidence": {
            "noise": noise_section(advice.scene),
            "singular_values": {
                name: (values / max(values[0], 1e-300)).tolist() for name, values in singular.items()
            },
            "unexplained_colour": advice.recipes["auto"].choice.unexplained_colour,
            "held_out_detail_error": [
                {"classes": count, "error": error} for count, error in held_out.items()
            ],
            "selection": settings.selection,
            "trials": [
                {
                    **Ranks(*trial.parameters.ranks or ())._asdict(),
                    "lambda": trial.parameters.penalties.spatial,
                    "score": trial.score,
                }
                for trial in advice.trials
            ],
        },
    }


def ranks_text(report: Report) -> str:
    recipes, evidence, sizes = report["recipes"], report["evidence"], report["sizes"]
    rows = [
        [name, *(str(r[key]) for key in "RLMN"), f"{r['lambda']:.3g}", f"{r['eta']:.3g}"]
        for name, r in recipes.items()
    ]
    parts = [
        f"Parameters, for tiles of {sizes['msi_rows']} x {sizes['msi_columns']} MSI pixels\n"
        + table([["recipe", *"RLMN", "lambda", "eta"], *rows]),
        "Options for 'climb fuse' (without them, auto cuts each term of each tile at the noise level)\n"
        + "\n".join(f"  {recipe['options']}" for recipe in recipes.values()),
        "Evidence\n" + table(_evidence_rows(evidence)),
    ]
    if evidence["trials"]:
        score = "SAM to the HSI, rad" if evidence["selection"] == "sam" else "held-out error"
        rows = [
            [*(str(t[key]) for key in "RLMN"), f"{t['lambda']:.3g}", f"{t['score']:.4f}"]
            for t in evidence["trials"]
        ]
        parts.append(
            "The paper recipe's choice and its neighbours, in short runs on a small patch\n"
            + table([[*"RLMN", "lambda", score], *rows])
        )
    for method, (_, title) in THEOREMS.items():
        results = [recipe["theorems"][method] for recipe in recipes.values()]
        rows = [
            [
                row[0]["statement"],
                *(f"{c['left']} >= {c['right']}: {'met' if c['met'] else 'NOT met'}" for c in row),
            ]
            for row in zip(*(result["conditions"] for result in results), strict=True)
        ]
        rows.append(["recovery guaranteed", *("yes" if result["met"] else "no" for result in results)])
        rows.append(
            [
                "largest covered R,L,M,N",
                *(",".join(map(str, (r["largest_ranks"] or {}).values())) or "none" for r in results),
            ]
        )
        parts.append(f"Recovery theorem: {title}\n" + table([["condition", *recipes], *rows]))
    return "\n\n".join([*parts, CAVEAT])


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


def _evidence_rows(evidence: Report) -> list[list[str]]:
    def some(values: list[float]) -> str:
        places = sorted({1, 2, 4, 8, 16, 32, 64, 128, len(values)} & set(range(1, len(values) + 1)))
        return "  ".join(f"{place}: {values[place - 1]:.2g}" for place in places)

    rows = [
        [f"{name.upper()} noise", f"{level['sigma']:.3g} in the HSI's units, SNR {level['snr']:.1f} dB"]
        for name, level in evidence["noise"].items()
    ]
    labels = {"hsi_spectral": "HSI spectra", "msi_rows": "MSI rows", "msi_columns": "MSI columns"}
    rows += [
        [f"singular values, {labels[name]}", some(values)]
        for name, values in evidence["singular_values"].items()
    ]
    rows.append(
        [
            "colour variance left by R terms",
            "  ".join(f"{r}: {left:.0%}" for r, left in enumerate(evidence["unexplained_colour"], 1)),
        ]
    )
    rows.append(
        [
            "held-out detail error, by classes",
            "  ".join(f"{e['classes']}: {e['error']:.1%}" for e in evidence["held_out_detail_error"]),
        ]
    )
    return rows
