"""The HSI's own faults together: flags, dead elements and stripes. None of them needs the MSI."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.effects import stripes
from climb_cli.engine.effects.dead_elements import DeadElements, learn_dead_elements
from climb_cli.engine.effects.flags import Flags, learn_flags
from climb_cli.engine.patch import MOST_BANDS_MISSING, count_gaps
from climb_cli.engine.pca import Subspace, learn_pca, without_gaps
from climb_cli.engine.tensor import Array, pixels

AMPLE_PIXELS = 20_000  # to learn the principal components from
RUN = 25  # neighbouring pixels that are drawn together, since the noise is measured between neighbours
STRIPE_CELLS = 4  # that are searched for stripes
FIRST_COMPONENTS = 6  # that stripes are first measured against. Weaker ones may be stripes themselves
LEAST_DEAD = 8  # values in one band of the sample. Fewer are no line, and may be the ground


@dataclass(frozen=True)
class HsiRepair:
    flags: Flags | None = None
    dead_elements: DeadElements | None = None
    dead_bands: tuple[int, ...] = ()  # positions of those in which the sample has dead elements
    stripe_angle: float | None = None  # degrees

    def apply(self, hsi: Array, subspace: Subspace) -> Array:
        """(bands, rows, columns) without stripes, and with NaN for what was never measured."""
        hsi = self.blank(hsi)
        if self.stripe_angle is None or min(hsi.shape[1:]) < stripes.LEAST_SIDE:
            return hsi
        return stripes.destripe(hsi, _own_angle(hsi, self.stripe_angle), subspace)

    def blank(self, hsi: Array) -> Array:
        if self.flags:
            hsi = self.flags.blank(hsi)
        if self.dead_elements:
            hsi = np.where(self.dead_elements.find(pixels(hsi)).reshape(hsi.shape), np.float32(np.nan), hsi)
        return hsi


def learn_hsi_repair(cubes: Sequence[Array]) -> tuple[HsiRepair, list[Array]]:
    """From (bands, rows, columns) cuts of the HSI. Also returns those, repaired."""
    flags = learn_flags(cubes)
    cubes = [flags.blank(cube) for cube in cubes]
    spectra = valid_spectra(cubes)
    finder = learn_dead_elements(without_gaps(spectra))
    dead_bands = tuple(np.flatnonzero(finder.find(spectra).sum(1) >= LEAST_DEAD).tolist()) if finder else ()
    repair = HsiRepair(flags, finder if dead_bands else None, dead_bands)
    cubes = [repair.blank(cube) for cube in cubes]

    searched = [cube for cube in cubes[:STRIPE_CELLS] if min(cube.shape[1:]) >= stripes.LEAST_SIDE]
    if len(spectra) < stripes.LEAST_BANDS or not searched:
        return repair, cubes
    angle = stripes.find_angle([stripes.roughness(cube) for cube in searched])
    if angle is None:
        return repair, cubes
    # Stripes would pass for principal components, which in turn are needed to measure them.
    angles = [_own_angle(cube, angle) for cube in cubes]
    repaired = list(map(stripes.without_line_means, cubes, angles))
    for components in (FIRST_COMPONENTS, None):
        subspace = learn_pca(valid_spectra(repaired), components)
        repaired = [stripes.destripe(cube, own, subspace) for cube, own in zip(cubes, angles, strict=True)]
    return HsiRepair(flags, repair.dead_elements, dead_bands, angle), repaired


def valid_spectra(cubes: Sequence[Array]) -> Array:
    """A bounded draw of the cubes' pixels that have data: (bands, pixels)."""
    masks = [count_gaps(cube) <= MOST_BANDS_MISSING * len(cube) for cube in cubes]
    stride = 1 + sum(int(mask.sum()) for mask in masks) // AMPLE_PIXELS
    places = [np.flatnonzero(mask) for mask in masks]
    places = [place[np.arange(len(place)) // RUN % stride == 0] for place in places]
    return np.hstack([pixels(cube).take(place, 1) for cube, place in zip(cubes, places, strict=True)])


def _own_angle(hsi: Array, angle: float) -> float:
    """An oblique angle changes along the orbit, and must be right to a fraction of a pixel."""
    own = stripes.find_angle([stripes.roughness(hsi)], near=angle) if angle % 90 else None
    return angle if own is None else own
