"""The paper's Jasper Ridge table and its noise sweep."""

from pathlib import Path

import numpy as np
from wald import RATIO, in_parallel, print_table, published, scene_named

import climb_cli

DRAWS = 10
METRICS = ("rsnr", "ssim", "cc", "ergas_paper", "rmse", "sam")
RUNS = {
    "paper recipe, CLIMB, known": (("p1", "p2", "pm"), {"recipe": "paper"}),
    "paper recipe, BCLIMB, semi-blind": (("pm",), {"recipe": "paper", "method": "bclimb"}),
    "--denoise, known": (("p1", "p2", "pm"), {"denoise": True}),
    "--denoise, semi-blind": (("pm",), {"denoise": True}),
    "--denoise, blind": ((), {"denoise": True}),
    "no options": ((), {}),
}


def scores(path: Path, run: str, snr: float, seed: int) -> list[float]:
    experiment, (given, settings) = published(path, snr, seed), RUNS[run]
    cube = np.clip(experiment.fuse(given, **settings).cube, 0, 1)
    found = climb_cli.evaluate(cube, experiment.truth.transpose(1, 2, 0), ratio=RATIO)
    return [found[metric] for metric in METRICS]


if __name__ == "__main__":
    path = scene_named("jasper")
    draws = in_parallel(scores, [(path, run, 35, seed) for run in RUNS for seed in range(DRAWS)]).reshape(
        len(RUNS), DRAWS, -1
    )
    table = np.c_[draws.mean(1), draws[..., 0].std(1)]
    print_table(f"mean of {DRAWS} draws", [*METRICS, "spread of rsnr"], zip(RUNS, table, strict=True), ".4f")
    levels = (20, 30, 40, 50)
    sweep = in_parallel(scores, [(path, run, snr, 0) for run in RUNS for snr in levels])[:, 0].reshape(
        len(RUNS), -1
    )
    print_table("RSNR at an SNR of", [f"{snr} dB" for snr in levels], zip(RUNS, sweep, strict=True))
