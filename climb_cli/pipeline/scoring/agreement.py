"""A fused tile held against both inputs."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.sensing.calibration import Observation, Sensing
from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import Array
from climb_cli.metrics.consistency import ConsistencySums, consistency_sums
from climb_cli.pipeline.scene.tiling import Tile


@dataclass(frozen=True)
class AgreementSums(Sums):
    hsi: ConsistencySums
    msi: ConsistencySums
    compared: int  # HSI pixels that both inputs show
    disagreeing: int
    drift: float  # the squared local correction of the shift, in HSI pixels, summed over the compared ones

    @property
    def disagreement(self) -> float:
        return self.disagreeing / max(self.compared, 1)

    @property
    def rms_drift(self) -> float:
        return float(np.sqrt(self.drift / max(self.compared, 1)))


def agreement_sums(
    tile: Tile, seen: Observation, sensing: Sensing, as_hsi: Array, as_msi: Array
) -> AgreementSums:
    """`as_hsi` is the fused patch blurred, and `as_msi` through the response; both in the HSI's units."""
    patch, radiometry, scale = tile.patch, sensing.radiometry, sensing.subspace.scale
    compared = tile.owned() & patch.comparable
    gain, offset = (
        values.astype(np.float32)[:, None, None] for values in (radiometry.gain, radiometry.offset)
    )
    predicted = as_msi[:, *tile.core] * gain + offset
    moved = ((seen.patch.rows, patch.rows), (seen.patch.columns, patch.columns))
    return AgreementSums(
        consistency_sums(patch.hsi, as_hsi, compared, scale),
        consistency_sums(patch.msi[:, *tile.core], predicted, tile.valid(), scale * radiometry.gain),
        int(compared.sum()),
        int((compared & ~seen.used).sum()),
        int(compared.sum()) * sum(((a.origin - b.origin) / a.step) ** 2 for a, b in moved),
    )
