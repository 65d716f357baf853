"""The scores that are reported on real pairs, which have no reference: Dλ, Ds and HQNR.

Q     Wang and Bovik, "A Universal Image Quality Index" (2002)
Q2ⁿ   Garzelli and Nencini, "Hypercomplex Quality Assessment of Multi/Hyperspectral Images" (2009)
Dλ    Khan, Alparone and Chanussot, "Pansharpening Quality Assessment Using the Modulation Transfer
      Functions of Instruments" (2009)
Ds    Alparone et al., "Multispectral and Panchromatic Data Fusion Assessment Without Reference" (2008)
HQNR  Aiazzi et al., "Full-Scale Assessment of Pansharpening Methods and Data Products" (2014)

Ds was defined for one panchromatic band. Ours is the mean of that Ds over the MSI's bands.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import Array

BLOCK_SIDE = 32  # MSI pixels, as published
LEAST_HSI_SIDE = 4  # HSI pixels across a block, which grows at large ratios so that it has a covariance
LEAST_HSI_PIXELS = 4  # for a block at an edge or a hole to count at all
LEAST_BAND_COVER = 0.5  # a band that lacks more of a block's pixels is left out there, in place of the pixels


@dataclass(frozen=True)
class NoReferenceScores:
    d_lambda: float  # spectral distortion; 0 is perfect
    d_s: float  # spatial distortion; 0 is perfect
    hqnr: float  # (1 − Dλ)(1 − Ds); 1 is perfect
    block: int  # its side, in MSI pixels
    blocks: int  # how many were counted


@dataclass(frozen=True)
class NoReferenceSums(Sums):
    """Over blocks, each weighted by its MSI pixels with data. Whole blocks thus count alike, as published."""

    blocks: int
    weight: int
    q2n: float  # of the degraded cube against the HSI
    band_weight: Array  # (HSI bands,)
    q_fine: Array  # (HSI bands, MSI bands): Q of the cube against the MSI
    q_coarse: Array  # (HSI bands, MSI bands): Q of the HSI against the degraded MSI

    def scores(self, block: int) -> NoReferenceScores:
        known = self.band_weight > 0
        change = (self.q_fine - self.q_coarse)[known] / self.band_weight[known, None]
        d_lambda = 1 - self.q2n / self.weight
        d_s = float(np.abs(change).mean())
        return NoReferenceScores(d_lambda, d_s, (1 - d_lambda) * (1 - d_s), block, self.blocks)


@dataclass(frozen=True)
class Block:
    """One square of ground at both scales. Each is (bands, pixels) in the HSI's units, NaN where missing."""

    fused: Array
    msi: Array
    hsi: Array
    degraded_fused: Array  # at the HSI's pixels
    degraded_msi: Array  # likewise


def block_side(ratio: float) -> int:
    """In MSI pixels, for that many of them to an HSI pixel."""
    return BLOCK_SIDE * math.ceil(round(LEAST_HSI_SIDE * ratio) / BLOCK_SIDE)


def no_reference_sums(block: Block) -> NoReferenceSums | None:
    """None if the block has too little data."""
    fine_present = np.isfinite(block.fused) & np.isfinite(block.msi).all(0)
    coarse_present = np.isfinite(block.hsi + block.degraded_fused) & np.isfinite(block.degraded_msi).all(0)
    bands = _well_covered(fine_present) & _well_covered(coarse_present)
    fine, coarse = fine_present[bands].all(0), coarse_present[bands].all(0)
    if not bands.any() or min(fine.sum(), coarse.sum()) < LEAST_HSI_PIXELS:
        return None
    weight = int(fine.sum())
    hsi = block.hsi[bands][:, coarse]
    q_fine, q_coarse = np.zeros((2, len(block.hsi), len(block.msi)))
    q_fine[bands] = q_index(block.fused[bands][:, fine], block.msi[:, fine])
    q_coarse[bands] = q_index(hsi, block.degraded_msi[:, coarse])
    q2n = q2n_index(hsi, block.degraded_fused[bands][:, coarse])
    return NoReferenceSums(1, weight, weight * q2n, weight * bands, weight * q_fine, weight * q_coarse)


def q_index(x: Array, y: Array) -> Array:
    """Q of every band of x against every band of y, both (bands, pixels): (x's bands, y's bands).

    Q = 2 σxy / (σx² + σy²) × 2 μx μy / (μx² + μy²). A factor that is 0 / 0 counts as 1.
    """
    mean_x, mean_y = x.mean(1, dtype=float), y.mean(1, dtype=float)
    x, y = x - mean_x[:, None], y - mean_y[:, None]
    variances = np.add.outer(np.einsum("kp,kp->k", x, x), np.einsum("kp,kp->k", y, y))
    structure = _ratio(2 * x @ y.T, variances)
    brightness = _ratio(2 * np.outer(mean_x, mean_y), np.add.outer(mean_x**2, mean_y**2))
    q: Array = structure * brightness
    return q


def q2n_index(reference: Array, estimate: Array) -> float:
    """Q2ⁿ of one block, both (bands, pixels): Q with each spectrum read as one hypercomplex number.

    As in the published code, both are first scaled so that each band of the reference has a mean and a
    standard deviation of 1, and the bands are made up to a power of two with constant ones.
    """
    bands, count = reference.shape
    size = 1 << (bands - 1).bit_length()
    mean = reference.mean(1, dtype=float, keepdims=True)
    deviation = reference.std(1, dtype=float, ddof=1, keepdims=True)
    scale = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)  # constant: as padding
    x, y = (reference - mean) * scale, (estimate - mean) * scale
    bias = y.mean(1)
    y -= bias[:, None]

    # Units multiply as eᵢ ēⱼ = ± e_(i xor j), so each part of the covariance is a signed sum of real ones.
    parts = np.bitwise_xor.outer(np.arange(bands), np.arange(bands))
    signed = (x @ y.T) * _conjugate_product_signs(size)[:bands, :bands]
    covariance = np.linalg.norm(np.bincount(parts.ravel(), signed.ravel())) / count
    variances = ((x**2).sum() + (y**2).sum()) / count
    structure = 2 * covariance / variances if variances else 1.0

    squared_mean_x = size
    squared_mean_y = ((1 + bias) ** 2).sum() + size - bands
    brightness = 2 * math.sqrt(squared_mean_x * squared_mean_y) / (squared_mean_x + squared_mean_y)
    return float(structure * brightness)


@lru_cache(maxsize=4)
def _conjugate_product_signs(size: int) -> Array:
    """(size, size): the sign of eᵢ ēⱼ, by the Cayley-Dickson rule (a, b)(c, d) = (ac − d̄b, da + bc̄)."""
    signs = np.ones((1, 1))  # of eᵢ eⱼ, in an algebra that doubles at each turn
    while len(signs) < size:
        conjugate = _conjugation(len(signs))
        signs = np.block([[signs, signs.T], [signs * conjugate, -signs.T * conjugate]])
    conjugated: Array = signs * _conjugation(size)
    return conjugated


def _conjugation(size: int) -> Array:
    """Keeps the real part, and negates the others."""
    return np.where(np.arange(size) == 0, 1, -1)


def _well_covered(present: Array) -> Array:
    """From (bands, pixels) to (bands,)."""
    covered: Array = present.sum(1) > LEAST_BAND_COVER * present.any(0).sum()
    return covered


def _ratio(numerator: Array, denominator: Array) -> Array:
    ratio: Array = np.divide(numerator, denominator, out=np.ones_like(numerator), where=denominator > 0)
    return ratio
