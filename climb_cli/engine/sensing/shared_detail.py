"""How much of each MSI band's detail the HSI shows too, and so which layers are no spectral bands."""

from collections.abc import Sequence

import numpy as np

from climb_cli.engine.comparison import Comparison, count_agreeing, details, explaining, regress, typical_size
from climb_cli.engine.filters import gradients
from climb_cli.engine.sensing.agreement import learn_agreement
from climb_cli.engine.tensor import Array

SLOPE_COMPONENTS = 3  # of the HSI. With their slopes, a band that lies a little off still counts as shared
STRONG_EDGE = 4.0  # times the typical detail. Stronger edges are toned down, so that no cloud's rim decides
ALIKE_NEIGHBOURS = 3  # pixels share their detail, so about this many count as one
MOST_CHANCE = 0.7  # the share that a fit is taken to explain by chance, however few the pixels
CLEAR_SHARE = 0.3  # of some MSI band's detail that the HSI must explain, for another to be judged by it
FOREIGN_SHARE = 0.25  # of that. Even a band beyond the HSI's range shares about half its detail


def shared_detail(sample: Sequence[Comparison]) -> Array:
    """Per MSI band, the share of its blurred detail that the HSI explains, beyond chance."""
    count = count_agreeing(sample)
    cubes = ([explaining(one.coarse, count), gradients(one.coarse[:SLOPE_COMPONENTS])] for one in sample)
    hsi = details(sample, map(np.concatenate, cubes), 0)
    msi = details(sample, (one.blurred for one in sample), 0)

    typical = np.maximum(typical_size(msi), 1e-3 * msi.std(1) + 1e-300)
    strength = ((msi / typical[:, None]) ** 2).mean(0)
    weight = 1 / np.sqrt(1 + (strength / STRONG_EDGE**2) ** 2)
    hsi, msi = hsi * weight, msi * weight

    energy = (msi**2).sum(1)
    unexplained = ((msi - regress(msi, hsi) @ hsi) ** 2).sum(1) / np.maximum(energy, 1e-300)
    chance = min(ALIKE_NEIGHBOURS * len(hsi) / count, MOST_CHANCE)
    shares: Array = np.clip(1 - unexplained / (1 - chance), 0, 1) * (energy > 0)
    return shares


def foreign_layers(sample: Sequence[Comparison]) -> list[int]:
    """Positions of the MSI's layers that share next to no detail with the HSI, while its bands do."""
    suspects = _unshared(sample)
    if suspects.any():  # a cloud can drown a band of little contrast, so look again without clouds
        agreement = learn_agreement(sample, relight=False)
        suspects &= _unshared([agreement.apply(one) for one in sample])
    return [int(band) for band in np.flatnonzero(suspects)]


def _unshared(sample: Sequence[Comparison]) -> Array:
    shares = shared_detail(sample)
    unshared: Array = (shares < FOREIGN_SHARE * shares.max()) & (shares.max() >= CLEAR_SHARE)
    return unshared
