"""Where one image's view lies in another's, when nothing says so: shift, scale, aspect, turn and mirror.

Every pose of a lattice is tried on thumbnails, the best few are refined as affine transforms, and the test of
matching.py judges them. A pose is a 3 × 3 matrix that takes (column, row, 1) from the HSI's pixels to the
MSI's, both counted from the outer corner. Equation numbers refer to docs/placing.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from climb_cli.engine.calibration.matching import (
    EDGES,
    SAME_PLACE,
    SURE,
    TIE,
    Match,
    best_match,
    correlate,
    match_in_place,
    textures,
)
from climb_cli.engine.filters import gaussian_weights
from climb_cli.engine.psf import FWHM_PER_SIGMA
from climb_cli.engine.tensor import TINY, Array

THUMBNAIL_SIDE = 26  # pixels, of the smaller view. The time grows with its sixth power
THUMBNAIL_TONES = 2
# The lattice. Half a step of any one of these moves a thumbnail's pixels by 0.7 or less, RMS.
TURNS_PER_QUARTER = 12
SCALE_STEP, ASPECT_STEP = 0.12, 0.15  # of the logarithms
LOG_SCALES = [SCALE_STEP * steps for steps in range(-7, 8)]  # of the HSI's view over the MSI's: 0.43 to 2.3
LOG_ASPECTS = [ASPECT_STEP * steps for steps in (-2, -1, 1, 2)]  # of the HSI's pixels, at any turn
WIDE_LOG_ASPECTS = [ASPECT_STEP * steps for steps in (-5, -4, -3, 3, 4, 5)]  # at quarter turns only
# About how many independent places the lattice and its refinement try, in `discounted`.
VIEW_TRIALS = 1e6
LEAST_OVERLAP = 1 / 3  # of the smaller view
REFINED_POSES = 6  # per round of the search
REFINING_STEPS, SETTLED = 8, 0.03  # per level, and the largest move in pixels at which a level ends
LEAST_DEPARTURE = 1.0  # pixels from the near search's pose. The dense field follows a smaller one
LEAST_PIXELS = 60  # ten for each parameter of a pose

_QUARTER_TURN, _MIRROR = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]), np.diag([-1.0, 1, 1])
_SYMMETRIES = [
    np.linalg.matrix_power(_QUARTER_TURN, count) @ side for side in (np.eye(3), _MIRROR) for count in range(4)
]
_SYMMETRY_WORDS = (
    None,
    "rotated by 90 degrees clockwise",
    "rotated by 180 degrees",
    "rotated by 90 degrees anticlockwise",
    "flipped left to right",
    "transposed and rotated by 180 degrees",
    "flipped top to bottom",
    "transposed",
)


@dataclass(frozen=True)
class View:
    """A pose, and how well the images match under it."""

    pose: Array  # (3, 3)
    match: Match  # at the HSI's own pixels, discounted for the search


@dataclass(frozen=True)
class _Lattice:
    """The poses of one round. Each is also tried mirrored, and at every shift."""

    log_aspects: Sequence[float]
    log_scales: Sequence[float]
    turns: int  # per quarter


def find_view(hsi: Array, msi: Array, rough: Array, near: Match) -> View | None:
    """The pose at which two (bands, rows, columns) images match best. NaN is missing.

    `rough` is the pose that the near search gave, with the match `near`. The result is None if that pose will
    do, or if nothing beats chance. The search goes from likely poses to unlikely ones, and ends at the first
    round that leaves no doubt.
    """
    if min(np.isfinite(image[0]).sum() for image in (hsi, msi)) < LEAST_PIXELS:
        return None
    best = _refined(hsi, msi, [rough])
    if near.significance >= SURE and departure(best.pose, rough, hsi.shape[1:]) < LEAST_DEPARTURE:
        return None
    (small_hsi, to_hsi), (small_msi, to_msi) = _reduced(hsi), _reduced(msi)
    for lattice in _rounds(hsi, msi):
        if _leaves_no_doubt(best.match):
            break
        scored = [
            _lattice_pose(small_hsi, small_msi, log_scale, log_aspect, lattice.turns)
            for log_aspect in lattice.log_aspects
            for log_scale in lattice.log_scales
        ]
        scored.sort(key=lambda candidate: -candidate[0])
        poses = [to_msi @ pose @ np.linalg.inv(to_hsi) for _, pose in scored[:REFINED_POSES]]
        found = _refined(hsi, msi, poses)
        if found.match.significance > TIE * best.match.significance:
            best = found
    moved = departure(best.pose, rough, hsi.shape[1:]) >= LEAST_DEPARTURE
    return best if moved and best.match.significance >= SAME_PLACE else None


def departure(pose: Array, other: Array, shape: Sequence[int]) -> float:
    """The most HSI pixels by which two poses differ, over an HSI of that many rows and columns."""
    corners = np.array([[0, shape[1], 0, shape[1]], [0, 0, shape[0], shape[0]], [1, 1, 1, 1]])
    return float(np.abs(np.linalg.solve(pose, other @ corners) - corners).max())


def _rounds(hsi: Array, msi: Array) -> list[_Lattice]:
    hsi_shape, msi_shape = (float(np.log(image.shape[2] / image.shape[1])) for image in (hsi, msi))
    same_view = [
        msi_shape - hsi_shape,
        -msi_shape - hsi_shape,
    ]  # the aspects at which it is upright, or turned
    stretched = [aspect for aspect in same_view if abs(aspect) > ASPECT_STEP / 2]
    near_stretched = [aspect + step for aspect in stretched for step in (-ASPECT_STEP, 0, ASPECT_STEP)]
    return [
        _Lattice(same_view, [0.0], turns=1),
        _Lattice([0.0], LOG_SCALES, TURNS_PER_QUARTER),
        _Lattice([*LOG_ASPECTS, *WIDE_LOG_ASPECTS, *near_stretched], LOG_SCALES, turns=1),
        _Lattice([*LOG_ASPECTS, *stretched[:1]], LOG_SCALES, TURNS_PER_QUARTER),
    ]


def _reduced(image: Array) -> tuple[Array, Array]:
    """No larger than the largest thumbnail needs; and the matrix from its pixels to the image's."""
    step = max(np.sqrt(image[0].size) / (1.5 * THUMBNAIL_SIDE * np.exp(max(LOG_SCALES))), 1)
    to_image = np.diag([step, step, 1])
    return seen_by(image, to_image, [max(round(size / step), 1) for size in image.shape[1:]]), to_image


def _leaves_no_doubt(match: Match) -> bool:
    """A pose that is right in one part of the image alone may well be sure, but it is neither of these."""
    return match.is_close or match.significance >= 2 * SURE


def better_orientation(hsi: Array, msi: Array) -> str | None:
    """In words, how the HSI must be turned or flipped to match surely; None if that does not help.

    The two are (bands, rows, columns), and are stated to show the same view.
    """
    significances = []
    for symmetry in _SYMMETRIES:
        pose = _frame(msi) @ symmetry @ np.linalg.inv(_frame(hsi))
        correlations = correlate([seen_by(msi, pose, hsi.shape[1:])], [hsi], corner=(0, 0))
        significances.append(best_match(correlations, trials=len(_SYMMETRIES)).significance)
    return _SYMMETRY_WORDS[np.argmax(significances)] if max(significances) >= SURE else None


# Thumbnails on the lattice


def _lattice_pose(
    hsi: Array, msi: Array, log_scale: float, log_aspect: float, turns: int
) -> tuple[float, Array]:
    """Equation 6: the score and the pose of the best turn, mirror and shift, at one scale and aspect."""
    # Both thumbnails get square pixels of one size on the ground.
    sides = THUMBNAIL_SIDE * np.exp([max(log_scale, 0), max(-log_scale, 0)])
    to_hsi, to_msi = (
        _to_image(image, side, aspect)
        for image, side, aspect in zip((hsi, msi), sides, (log_aspect, 0), strict=True)
    )
    hsi_textures, msi_textures = _thumbnail(hsi, to_hsi), _thumbnail(msi, to_msi)
    if log_scale <= 0:
        score, inner_pose = _best_turn(hsi_textures, msi_textures, turns)
    else:
        score, outer_pose = _best_turn(msi_textures, hsi_textures, turns)
        inner_pose = np.linalg.inv(outer_pose)
    return score, to_msi @ inner_pose @ np.linalg.inv(to_hsi)


def _to_image(image: Array, side: float, log_aspect: float) -> Array:
    """From a thumbnail of side² pixels to the image, whose pixels' width over height is the aspect."""
    step = np.sqrt(image[0].size) / side
    return np.diag([step * np.exp(-log_aspect / 2), step * np.exp(log_aspect / 2), 1])


def _thumbnail(image: Array, to_image: Array) -> Array:
    """(tones + edges + 1, rows, columns): the textures, and last the mask of the pixels with data."""
    shape = [
        max(round(size / step), 1)
        for size, step in zip(image.shape[1:], to_image.diagonal()[1::-1], strict=True)
    ]
    small = seen_by(image, to_image, shape)
    (stack,) = textures([small], THUMBNAIL_TONES)
    return np.concatenate([stack, np.isfinite(small[:1])], dtype=np.float32)


def _best_turn(inner: Array, outer: Array, turns: int) -> tuple[float, Array]:
    """The score and the pose at which the middle of one thumbnail lies best within the other."""
    templates, to_inner = _turned_templates(inner, turns)
    half = THUMBNAIL_SIDE // 2
    # The template's centre stays on the outer thumbnail, so half of it is enough padding.
    shape = [fft.next_fast_len(max(size + half, THUMBNAIL_SIDE), real=True) for size in outer.shape[1:]]
    moving, fixed = fft.rfft2(templates, shape).conj(), fft.rfft2(outer, shape)
    energy = np.zeros((len(templates), *shape), np.float32)
    for kind in (slice(-EDGES - 1), slice(-EDGES - 1, -1)):
        for texture in fixed[kind]:
            sums = fft.irfft2(moving[:, kind] * texture, shape)
            energy += np.einsum("tkij,tkij->tij", sums, sums)
    overlap = fft.irfft2(moving[:, -1] * fixed[-1], shape)
    least = max(LEAST_OVERLAP * min(templates[0, -1].sum(), outer[-1].sum()), LEAST_PIXELS)
    scores = np.roll(np.where(overlap >= least, energy / np.maximum(overlap, 1), 0), (half, half), (1, 2))
    scores = scores[:, : outer.shape[1], : outer.shape[2]]
    template, row, column = np.unravel_index(scores.argmax(), scores.shape)
    pose = _moved(int(column) - half, int(row) - half) @ np.linalg.inv(to_inner[template])
    return float(scores.max()), pose


def _turned_templates(thumbnail: Array, turns: int) -> tuple[Array, Array]:
    """Its middle at each turn and mirror, (templates, channels, side, side); and the pose of each in it.

    The score takes every edge texture with every other, so their directions need not be turned too.
    """
    rotations, places, orders = _template_sampling(turns)
    middle = np.array(thumbnail.shape[1:]) / 2
    at = places + middle[:, None, None] - 0.5
    turned = np.stack(
        [ndimage.map_coordinates(channel, at, order=1, mode="grid-constant") for channel in thumbnail], 1
    )
    templates = (
        turned[:, :, orders].transpose(0, 2, 1, 3).reshape(-1, len(thumbnail), THUMBNAIL_SIDE, THUMBNAIL_SIDE)
    )
    from_corner = _moved(-THUMBNAIL_SIDE / 2, -THUMBNAIL_SIDE / 2)
    poses = _moved(middle[1], middle[0]) @ (rotations[:, None] @ np.array(_SYMMETRIES)) @ from_corner
    return templates, poses.reshape(-1, 3, 3)


@lru_cache(maxsize=2)
def _template_sampling(turns: int) -> tuple[Array, Array, Array]:
    """Rotations within a quarter turn, (turns, 3, 3); the rows and columns that each reads about the centre,
    (2, turns, pixels); and the order of a template's pixels under each symmetry, (8, pixels).
    """
    angles = np.arange(turns) / turns * np.pi / 2
    rotations = np.array(
        [
            [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]
            for cos, sin in zip(np.cos(angles), np.sin(angles), strict=True)
        ]
    )
    middle = THUMBNAIL_SIDE / 2
    centres = _moved(-middle, -middle) @ _centres((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    columns, rows = np.floor(np.array(_SYMMETRIES) @ centres + middle).astype(int).swapaxes(0, 1)[:2]
    return rotations, (rotations @ centres).swapaxes(0, 1)[1::-1], rows * THUMBNAIL_SIDE + columns


# Refinement


def _refined(hsi: Array, msi: Array, poses: Sequence[Array]) -> View:
    """The best of these poses. All are refined on thumbnails, and the best of them on ever finer pixels."""
    coarse = [_refined_at(hsi, msi, pose, _thumbnail_step(hsi, msi, pose)) for pose in poses]
    best = max(coarse, key=lambda view: view[1])[0]
    step = _thumbnail_step(hsi, msi, best)
    while step > 1:
        step = max(step / 2, 1)
        best, _ = _refined_at(hsi, msi, best, step)
    return View(best, match_in_place([seen_by(msi, best, hsi.shape[1:])], [hsi], VIEW_TRIALS))


def _thumbnail_step(hsi: Array, msi: Array, pose: Array) -> float:
    """HSI pixels per pixel of a thumbnail of the smaller view."""
    shared = min(hsi[0].size, msi[0].size / abs(np.linalg.det(pose)))
    return max(float(np.sqrt(shared)) / THUMBNAIL_SIDE, 1)


def _refined_at(hsi: Array, msi: Array, pose: Array, step: float) -> tuple[Array, float]:
    """Equation 7, on pixels `step` times as wide as the HSI's: the pose, and its significance."""
    to_hsi = np.diag([step, step, 1])
    shape = [max(round(size / step), 2) for size in hsi.shape[1:]]
    fixed, pose = seen_by(hsi, to_hsi, shape), pose @ to_hsi
    blurred = _blurred_for(msi, pose)
    centres = _centres(shape)
    for _ in range(REFINING_STEPS):
        moving = _sampled(blurred, pose, shape)
        both = np.isfinite(fixed[0] + moving[0])
        if both.sum() < LEAST_PIXELS:
            return pose @ np.linalg.inv(to_hsi), 0.0
        update = _gauss_newton_update(fixed, moving, both)
        largest = np.abs(update @ centres[:, both.ravel()]).max()
        pose = pose @ (np.eye(3) - update / max(largest, 1))  # the linearisation holds for about a pixel
        if largest < SETTLED:
            break
    return pose @ np.linalg.inv(to_hsi), match_in_place(
        [_sampled(blurred, pose, shape)], [fixed]
    ).significance


def _gauss_newton_update(fixed: Array, moving: Array, both: Array) -> Array:
    """(3, 3): the small affine field by which `moving` seems to be read further on than `fixed`."""
    hsi, msi = (
        textures([np.where(both, cube, np.nan)], flattened=False)[0][:-EDGES] for cube in (fixed, moving)
    )
    weights: Array = np.linalg.lstsq(hsi[:, both].T, msi[:, both].T)[0]
    predicted = np.tensordot(weights.T, hsi, 1)
    inner = ndimage.binary_erosion(both)
    down, across = np.array(np.gradient(predicted, axis=(1, 2)))[:, :, inner]
    centres = _centres(both.shape)[:, inner.ravel()]
    jacobian = np.concatenate([across * centres[:, None], down * centres[:, None]]).reshape(6, -1)
    field = np.linalg.lstsq(jacobian.T, (msi - predicted)[:, inner].ravel())[0]
    return np.vstack([field.reshape(2, 3), np.zeros(3)])


# Resampling


def seen_by(image: Array, pose: Array, shape: Sequence[int]) -> Array:
    """(bands, rows, columns): the image as a grid of that shape sees it, whose pixels `pose` lays on it."""
    return _sampled(_blurred_for(image, pose), pose, shape)


def _blurred_for(image: Array, pose: Array) -> Array:
    """Blurred until its PSF is as wide as the pixels that will read it."""
    valid = np.isfinite(image[0])
    variances = np.maximum((pose[1::-1, :2] ** 2).sum(1) - 1, 0) / FWHM_PER_SIGMA**2
    if variances.max() < 0.05:
        return image
    rows, columns = (
        gaussian_weights(np.arange(size), size, np.sqrt(variance) + 1e-3)
        for size, variance in zip(valid.shape, variances, strict=True)
    )
    support = rows @ valid.astype(np.float32) @ columns.T
    blurred: Array = np.where(valid, rows @ np.where(valid, image, 0) @ columns.T / (support + TINY), np.nan)
    return blurred


def _sampled(image: Array, pose: Array, shape: Sequence[int]) -> Array:
    """Bilinear, with NaN beyond the image and beside its gaps."""
    columns, rows, _ = pose @ _centres(shape)
    inside = (rows >= 0) & (rows <= image.shape[1]) & (columns >= 0) & (columns <= image.shape[2])
    bands = [
        ndimage.map_coordinates(band, [rows - 0.5, columns - 0.5], order=1, mode="nearest") for band in image
    ]
    return np.where(inside, bands, np.nan).reshape(-1, *shape)


def _centres(shape: Sequence[int]) -> Array:
    """(3, pixels): the column, the row and 1."""
    rows, columns = np.indices(shape).reshape(2, -1) + 0.5
    return np.stack([columns, rows, np.ones_like(rows)])


def _moved(across: float, down: float) -> Array:
    return np.array([[1, 0, across], [0, 1, down], [0, 0, 1]], float)


def _frame(image: Array) -> Array:
    """From the square between -1 and 1 to the image's pixels."""
    height, width = image.shape[1:]
    return np.array([[width / 2, 0, width / 2], [0, height / 2, height / 2], [0, 0, 1]])
