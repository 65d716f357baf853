"""What each step of the default recipe is worth: the change in score when it alone is left out."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from real_pairs import one_scale_down, pair_folders
from scipy import ndimage
from wald import Experiment, displaced, in_parallel, physical, print_table, scene_paths

from climb_cli.engine.deconvolution import Deconvolver, Residual
from climb_cli.engine.pca import band_noise
from climb_cli.engine.sharpening.closed_form import LocalFit
from climb_cli.engine.tensor import Array


@dataclass(frozen=True)
class Variant:
    settings: dict[str, Any] = field(default_factory=dict)
    stand_ins: dict[str, Any] = field(default_factory=dict)  # by their names under climb_cli.engine


def one_noise_for_all(spectra: Array, guides: Array | None = None) -> Array:
    return np.full(len(spectra), np.median(band_noise(spectra, guides)))


class AnalysingOnly(Deconvolver):
    def solve(self, residual: Residual) -> tuple[Array, Array]:
        weights, explained = super().solve(residual)
        return 0 * weights, 0 * explained


def no_local_fit(fit: LocalFit, residual: Residual) -> Array:
    return np.zeros((len(residual.power), *fit.guides.shape[1:]), np.float32)


def unchanged(_: object, first: Any, *__: object) -> Any:
    """Stands in for a method, and gives back its first argument."""
    return first


VARIANTS = {
    "the default": Variant(),
    "no noise per band": Variant(stand_ins={"pca.band_noise": one_noise_for_all}),
    "no registration": Variant({"register": False}),
    "one shift, no field": Variant(stand_ins={"calibration.turns.LEAST_DISPLACEMENT": np.inf}),
    "no corrections": Variant({"corrections": False}),
    "no fading of the MSI": Variant(stand_ins={"calibration.observation.FULL_TRUST": 1e-9}),
    "no MSI denoising": Variant(stand_ins={"calibration.msi_noise.Denoiser.__call__": lambda _, msi: msi}),
    "no classes in the map": Variant(stand_ins={"sharpening.spectral_map._affordable": lambda *_: []}),
    "no local fit": Variant(stand_ins={"sharpening.closed_form.LocalFit.__call__": no_local_fit}),
    "no colour noise filter": Variant(stand_ins={"sharpening.colour_noise.ColourNoise.removed": unchanged}),
    "no spectral cone": Variant(stand_ins={"sharpening.possible_spectra.SpectralCone.confined": unchanged}),
    "no tie of rough bands": Variant(stand_ins={"sharpening.rough_bands.RoughBands.tied": unchanged}),
    "no black level": Variant(stand_ins={"sharpening.fused_cube.BlackLevel.apply": unchanged}),
    "no residual at all": Variant(
        stand_ins={
            "sharpening.residual._residual": lambda _, __, observed: np.zeros_like(observed.patch.hsi),
            "sharpening.closed_form.Deconvolver": AnalysingOnly,
        }
    ),
    "--denoise": Variant({"denoise": True}),
    "3 CLIMB sweeps": Variant({"max_sweeps": 3}),
    "20 sweeps, free": Variant({"max_sweeps": 20, "tolerance": 0}, {"recipes.auto.PROXIMAL": 0}),
}


def warped(pair: Experiment) -> Experiment:
    rows, columns = np.indices(pair.truth.shape[1:])
    return displaced(pair, 0.8 * np.sin(columns / 13), 0.8 * np.cos(rows / 17))


def clouded(pair: Experiment, texture: float) -> Experiment:
    """A cloud over about a twentieth of the MSI. Without `texture` it is even, and has a soft edge."""
    rows, columns = (axis / len(axis) for axis in map(np.arange, pair.truth.shape[1:]))
    cover = np.exp(-((np.hypot(rows[:, None] - 0.4, columns - 0.6) / 0.125) ** 4))
    billows = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal(cover.shape), 2)
    cover = np.clip(cover * (1 + texture * billows / billows.std()), 0, 1)
    return replace(pair, msi=pair.msi + cover * (0.9 - pair.msi))


def with_noisy_bands(pair: Experiment) -> Experiment:
    """One HSI band in twelve holds as much noise as signal."""
    hsi = pair.hsi.copy()
    hsi[::12] += np.sqrt((hsi**2).mean()) * np.random.default_rng(1).standard_normal(hsi[::12].shape)
    return replace(pair, hsi=hsi)


CONDITIONS: dict[str, Callable[[Path], Experiment]] = {
    "35 dB": physical,
    "25 dB": lambda path: physical(path, 25),
    "warp": lambda path: warped(physical(path)),
    "cloud": lambda path: clouded(physical(path), texture=0.7),
    "even cloud": lambda path: clouded(physical(path), texture=0),
    "junk bands": lambda path: with_noisy_bands(physical(path)),
}


def scores(path: Path, condition: str | None) -> list[float]:
    """For each variant. A real pair has no `condition`."""
    experiment = CONDITIONS[condition](path) if condition else one_scale_down(path)
    found = []
    for variant in VARIANTS.values():
        with ExitStack() as stack:
            for name, stand_in in variant.stand_ins.items():
                stack.enter_context(mock.patch(f"climb_cli.engine.{name}", stand_in))
            found.append(experiment.band_rsnr(experiment.fuse(**variant.settings)))
    return found


if __name__ == "__main__":
    paths, folders = scene_paths(), pair_folders()
    real = in_parallel(scores, [(folder, None) for folder in folders]).reshape(-1, len(VARIANTS))
    made = in_parallel(scores, [(path, condition) for condition in CONDITIONS for path in paths])
    table = np.vstack([real, made.reshape(len(CONDITIONS), len(paths), -1).mean(1)]).T
    table[1:] -= table[0]
    columns = [*(folder.name for folder in folders), *CONDITIONS]
    print_table("mean of the bands' RSNR, dB", columns, zip(VARIANTS, table, strict=True), "+.2f")
