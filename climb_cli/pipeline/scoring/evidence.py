"""A fused tile held against both inputs."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.calibration.observation import Calibration, Observation
from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import Array
from climb_cli.metrics.reference import ConsistencySums, consistency_sums
from climb_cli.pipeline.prepare.scene import Tile


@dataclass(frozen=True)
class AgreementSums(Sums):
    hsi: ConsistencySums
    msi: ConsistencySums
    compared: int  # HSI pixels that both inputs show
    disagreeing: int

    @property
    def disagreement(self) -> float:
        return self.disagreeing / max(self.compared, 1)


def agreement_sums(
    tile: Tile, seen: Observation, calibration: Calibration, as_hsi: Array, as_msi: Array
) -> AgreementSums:
    """`as_hsi` is the fused patch blurred, in the HSI's units.

    `as_msi` is its core through the SRF, in the model's. The MSI is taken as it was repaired.
    """
    patch, radiometry = seen.patch, calibration.radiometry
    compared = tile.owned() & patch.comparable
    units, offset = (one.astype(np.float32)[:, None, None] for one in (radiometry.units, radiometry.offset))
    has_both = tile.has_hsi() & tile.has_msi()
    return AgreementSums(
        consistency_sums(patch.hsi, as_hsi, compared, calibration.subspace.units),
        consistency_sums(patch.msi[:, *tile.core], as_msi * units + offset, has_both, radiometry.units),
        int(compared.sum()),
        int((compared & seen.disagreeing).sum()),
    )
