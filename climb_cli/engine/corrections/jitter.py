"""An HSI that was map-projected by nearest neighbour, as EMIT's and AVIRIS's are.

Each spectrum was measured up to half a pixel from where it is stored. That is fitted pixel by pixel.
"""

from dataclasses import replace

import numpy as np

from climb_cli.engine.comparison import Comparison
from climb_cli.engine.filters import smooth
from climb_cli.engine.tensor import Array, spatial

USUAL_JITTER = 0.2  # HSI pixels. A place anywhere within a pixel has 0.29, but a prior that loose overfits
MOST_JITTER = 0.9  # HSI pixels, in a turned grid
LIGHT_SIGMA = 3.0  # HSI pixels. Smoother differences are not geometry
STEPS = 4  # of Gauss–Newton


def with_jitter(one: Comparison, expected: Array, spread: Array) -> Comparison:
    """`expected` is the blurred MSI as the HSI predicts it, and `spread` each band's typical mismatch."""
    geometry, comparable = one.patch.geometry, one.patch.comparable
    units = spread[:, None, None]
    coefficients = spatial(one.patch.msi_filled / units, *geometry.spline_blurs)
    jitter = np.zeros((2, *geometry.shape), np.float32)
    for _ in range(STEPS):
        blurred, slopes = replace(geometry, jitter=jitter).sample_with_slopes(coefficients)
        error = expected / units - blurred
        error -= smooth(error, LIGHT_SIGMA, comparable)
        normal = np.einsum("abij,cbij->ijac", slopes, slopes) + np.eye(2) / USUAL_JITTER**2
        pull = (slopes * error).sum(1) - jitter / USUAL_JITTER**2
        step = np.linalg.solve(normal, pull.transpose(1, 2, 0)[..., None])[..., 0].transpose(2, 0, 1)
        jitter = np.clip(jitter + step * comparable, -MOST_JITTER, MOST_JITTER).astype(np.float32)
    return one.with_geometry(replace(geometry, jitter=jitter))
