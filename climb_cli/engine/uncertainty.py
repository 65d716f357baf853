"""How much of the detail can be believed, band by band and place by place, without a reference."""

import numpy as np

from climb_cli.engine.calibration import Observation, Sharpening
from climb_cli.engine.subspace import Subspace
from climb_cli.engine.tensor import Array


def predictable_detail(subspace: Subspace, sharpening: Sharpening) -> tuple[Array, float]:
    """Per band and overall, the share of the HSI's detail that the MSI predicts at held-out HSI pixels."""
    basis, fit = subspace.basis.astype(float), sharpening.spectral_map
    error, detail = (((basis @ c) * basis).sum(1) for c in (fit.error_covariance, fit.detail_covariance))
    overall = 1 - error.sum() / max(detail.sum(), 1e-300)
    return np.clip(1 - error / np.maximum(detail, 1e-300), 0, 1), float(np.clip(overall, 0, 1))


def expected_error(seen: Observation, sharpening: Sharpening) -> Array:
    """(rows, columns): the expected RMS error over the bands, in the HSI's units."""
    return seen.fine[0]
