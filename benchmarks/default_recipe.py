"""The default recipe on simulated pairs, with and without --denoise and the true operators."""

from pathlib import Path

from real_pairs import hypersharpen
from wald import in_parallel, physical, print_table, scene_paths


def scores(path: Path) -> list[float]:
    experiment = physical(path)
    cubes = (
        experiment.cubic(),
        hypersharpen(experiment),
        experiment.fuse(),
        experiment.fuse(denoise=True),
        experiment.fuse(("p1", "p2", "pm"), denoise=True),
    )
    return [experiment.rsnr(cube) for cube in cubes]


if __name__ == "__main__":
    paths = scene_paths()
    table = in_parallel(scores, [(path,) for path in paths])
    columns = ["cubic resampling", "hypersharpening", "no options", "--denoise", "and known operators"]
    print_table("RSNR, dB", columns, zip([path.stem for path in paths], table, strict=True))
