"""The worst case over random simulated pairs that have nothing wrong with them, and how well the grade tells.

Each pair draws a scene, some of its bands, an MSI, a ratio, a blur, two noise levels and a sun's curve.
"""

from pathlib import Path

import numpy as np
from real_pairs import hypersharpen
from wald import Experiment, in_parallel, load_bands, operators, print_table, scene_paths

import climb_cli
from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array, mode_product, spatial

SEEDS = range(5000, 5150)
MOST_SIDE, BORDER = 108, 2  # MSI pixels
RATIOS, BAND_COUNTS = (2, 3, 4, 5, 6), (1, 2, 3, 6, 10, 25, 60, 120, 250)
FWHMS, SNRS = (0.8, 1.5), (30, 55)  # ranges: HSI pixels, and dB
BLUE, GREEN, RED, NIR = (450, 520), (520, 600), (630, 690), (770, 900)
MSI_BANDS = (
    [(450, 700)],
    [(450, 900)],
    [BLUE, GREEN, RED],
    [BLUE, GREEN, RED, NIR],
    [BLUE, GREEN, RED, NIR, (1550, 1750), (2080, 2350)],
)
SUN_NM = 2490  # hc / kT of the sun, in Planck's law
GRADES = ("good", "fair", "poor")


def draw(seed: int, paths: list[Path]) -> Experiment:
    rng = np.random.default_rng(seed)
    cube, bands = load_bands(paths[rng.integers(len(paths))])
    nm, ratio = np.array([band.wavelength for band in bands]), int(rng.choice(RATIOS))
    cube = np.rot90(cube, rng.integers(4), (1, 2))
    cube = cube[:, *(slice(min(size, MOST_SIDE) // ratio * ratio) for size in cube.shape[1:])]

    srf = np.array([(low <= nm) & (nm <= high) for low, high in MSI_BANDS[rng.integers(len(MSI_BANDS))]])
    srf = srf[srf.any(1)] / srf[srf.any(1)].sum(1, keepdims=True)
    count = min(int(rng.choice(BAND_COUNTS)), len(nm))
    chosen = ((np.arange(count) + rng.random()) * len(nm) / count).astype(int)
    truth = cube[chosen]
    if rng.random() < 0.3:
        sun = nm[chosen] ** -5 / np.expm1(SUN_NM / nm[chosen])
        truth = truth * (sun / sun.max())[:, None, None]

    def noisy(image: Array) -> Array:
        level = np.sqrt(np.mean(image**2, (1, 2) if rng.random() < 0.5 else None, keepdims=True))
        return image + rng.standard_normal(image.shape) * level * 10 ** (-rng.uniform(*SNRS) / 20)

    p1, p2 = operators(truth, ratio, PSF(rng.uniform(*FWHMS)))
    scored = np.pad(np.ones(np.subtract(truth.shape[1:], 2 * BORDER), bool), BORDER)
    hsi, msi = noisy(spatial(truth, p1, p2)), noisy(mode_product(cube, srf, 0))
    return Experiment(truth, hsi, msi, {"p1": p1, "p2": p2}, scored)


def outcome(seed: int, paths: list[Path]) -> list[float]:
    """The leads over cubic resampling and the baseline, dB under the promise, corrections, and the grade."""
    pair = draw(seed, paths)
    try:
        fused = pair.fuse()
    except climb_cli.ClimbError:
        return [np.nan] * 6
    # The baseline keeps the HSI's whole residual too.
    sharpened = hypersharpen(pair)
    residual = pair.hsi - spatial(sharpened, *pair.operators.values())
    sharpened += Experiment(pair.truth, residual, pair.msi, {}).cubic()
    ours, cubic, baseline = map(pair.band_rsnr, (fused, pair.cubic(), sharpened))
    verdict, corrections = fused.report["verdict"], fused.report["estimated"]["corrections"]
    return [
        ours - cubic,
        ours - max(baseline, cubic),
        verdict["rsnr_low"] - pair.rsnr(fused),
        any(correction["kind"] != "stripes" for correction in corrections),  # some scenes do have stripes
        GRADES.index(verdict["grade"]),
        verdict["gain_over_resampling"],
    ]


if __name__ == "__main__":
    paths = scene_paths()
    table = in_parallel(outcome, [(seed, paths) for seed in SEEDS])
    fused = table[np.isfinite(table[:, 0])]
    over_cubic, over_baseline, under_promise, corrected, grades, claimed = fused.T
    leads = {"cubic resampling": over_cubic, "the baseline": over_baseline}
    rows = [(name, [lead.mean(), np.quantile(lead, 0.05), lead.min()]) for name, lead in leads.items()]
    print_table("lead, dB, over", ["mean", "one in twenty", "worst"], rows, "+.2f")
    counts = {
        "refused": len(table) - len(fused),
        "given a correction": corrected.sum(),
        "over 2 dB under the baseline": (over_baseline < -2).sum(),
        "under the verdict's low end": (under_promise > 0).sum(),
        "by over 1.5 dB": (under_promise > 1.5).sum(),
    }
    print_table(f"of {len(table)}", ["pairs"], [(name, [count]) for name, count in counts.items()], ".0f")
    rows = [
        (grade, [len(gains), gains.min(), np.median(gains), gains.max()])
        for number, grade in enumerate(GRADES)
        if len(gains := over_cubic[grades == number])
    ]
    print_table("true gain, dB, by grade", ["pairs", "least", "median", "most"], rows, ".1f")
    errors = claimed - over_cubic
    print_table("dB", ["mean", "SD"], [("claimed gain less true", [errors.mean(), errors.std()])])
