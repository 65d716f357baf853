"""The paper's ablation of its two smoothness regularisers."""

from pathlib import Path

from wald import in_parallel, physical, print_table, scene_named

VARIANTS = {"none": (False, False), "spectral": (False, True), "spatial": (True, False), "both": (True, True)}


def score(path: Path, spatial: bool, spectral: bool) -> float:
    experiment, known = physical(path), ("p1", "p2", "pm")
    weight = experiment.fuse(known, recipe="paper", max_sweeps=0).report["model"]["lambda"]
    return experiment.rsnr(
        experiment.fuse(
            known, recipe="paper", smoothness=weight * spatial, spectral_smoothness=weight * spectral
        )
    )


if __name__ == "__main__":
    paths = [scene_named("pavia"), scene_named("urban")]
    table = in_parallel(score, [(path, *variant) for path in paths for variant in VARIANTS.values()]).reshape(
        len(paths), -1
    )
    print_table("RSNR, dB", list(VARIANTS), zip([path.stem for path in paths], table, strict=True))
