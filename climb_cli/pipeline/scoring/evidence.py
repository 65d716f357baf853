"""A fused tile held against both inputs, and against what they support. All of it adds up over tiles.

The default recipe's cube is our best estimate of the truth, so its error is unrelated to anything that the
inputs show. Another cube's expected error is then that error plus its squared distance from that cube.
"""

from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.calibration.observation import Calibration, Observation
from climb_cli.engine.filters import smooth
from climb_cli.engine.recipes.recipe import Recipe
from climb_cli.engine.sharpening.closed_form import Sharpening
from climb_cli.engine.sharpening.uncertainty import Expectation, error_map, forecast
from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import Array
from climb_cli.metrics.reference import ConsistencySums, consistency_sums
from climb_cli.pipeline.prepare.scene import Scene, Tile
from climb_cli.pipeline.workers import Heartbeat

DEPARTURE_SIGMA = 1.0  # MSI pixels, over which the quality map averages a cube's departure


@dataclass(frozen=True)
class Evidence(Sums):
    hsi: ConsistencySums
    msi: ConsistencySums
    compared: int  # HSI pixels that both inputs show
    disagreeing: int
    # The rest are sums over MSI pixels, of mean squares over the judged bands in units of `Subspace.peak`².
    pixels: int
    signal: float
    resampling: float  # cubic resampling's error
    unguided: float  # the part of that where the MSI is missing or shows something else
    causes: Array  # of a sound fusion's error elsewhere: see uncertainty.py
    departure: float  # of the cube from the default recipe's
    added: float  # the detail that the default recipe adds to the interpolated HSI
    along_added: float  # the product of those two

    @property
    def disagreement(self) -> float:
        return self.disagreeing / max(self.compared, 1)


@dataclass(frozen=True)
class Departure:
    """A cube against the default recipe's. Each is (rows, columns) over a tile's core: see Evidence."""

    squared: Array
    added: Array
    along_added: Array


def calibrated_components(sharpening: Sharpening) -> int:
    """The principal components that the default recipe works in. The paper's recipe may choose others."""
    return len(sharpening.spectral_map.error_covariance)


@dataclass(frozen=True)
class Examiner:
    """What every tile of a scene is examined with."""

    calibration: Calibration
    sharpening: Sharpening
    expectation: Expectation

    @classmethod
    def of(cls, scene: Scene) -> "Examiner":
        return cls(scene.calibration, scene.sharpening, scene.expectation)

    def departure(
        self, tile: Tile, observed: Observation, cube: Array, default: Recipe, heartbeat: Heartbeat
    ) -> Departure:
        """`cube` is (live bands, rows, columns) over the tile's core, in the HSI's units."""
        geometry, judged, peak = (
            observed.patch.geometry,
            self.expectation.judged,
            np.float32(observed.subspace.peak),
        )
        if observed.subspace.components != (count := calibrated_components(self.sharpening)):
            subspace = observed.subspace.with_components(count)
            observed = replace(self.calibration, subspace=subspace).observe(tile.patch)
        bands = np.flatnonzero(judged)
        sound = default.fuse(observed, heartbeat).cube.of_bands(bands).values() / peak
        added = (sound - geometry.interpolate(geometry.degrade(sound)))[:, *tile.core]
        apart = cube[bands] / peak - sound[:, *tile.core]
        apart[~np.isfinite(apart)] = 0
        products = ((apart, apart), (added, added), (apart, added))
        return Departure(*(np.einsum("kij,kij->ij", a, b, dtype=float) / len(bands) for a, b in products))

    def evidence(
        self,
        tile: Tile,
        observed: Observation,
        degraded: tuple[Array, Array],
        valid: Array,
        departure: Departure | None,
    ) -> Evidence:
        """`valid` is where the cube has data. `departure` is None for the default recipe's own cube.

        `degraded` is the fused patch blurred, in the HSI's units; and its core through the SRF, in the
        model's. The MSI is taken as it was repaired.
        """
        patch, radiometry, (as_hsi, as_msi) = observed.patch, self.calibration.radiometry, degraded
        compared = tile.owned() & patch.comparable
        units, offset = (
            part.astype(np.float32)[:, None, None] for part in (radiometry.units, radiometry.offset)
        )
        has_both = tile.has_hsi() & tile.has_msi()

        local = forecast(observed, self.expectation)
        causes = local.causes * (1 - local.unguided)
        maps = np.concatenate([local.signal, local.resampling, local.resampling * local.unguided, causes])
        fine = patch.geometry.interpolate(maps)[:, *tile.core]
        signal, resampling, unguided, *causes_summed = fine.sum((1, 2), float, where=valid)
        apart = (
            [float(image.sum(where=valid)) for image in vars(departure).values()] if departure else [0.0] * 3
        )
        return Evidence(
            consistency_sums(patch.hsi, as_hsi, compared, self.calibration.subspace.units),
            consistency_sums(patch.msi[:, *tile.core], as_msi * units + offset, has_both, radiometry.units),
            int(compared.sum()),
            int((compared & observed.disagreeing).sum()),
            int(valid.sum()),
            signal,
            resampling,
            unguided,
            np.array(causes_summed),
            *apart,
        )

    def quality(self, tile: Tile, observed: Observation, valid: Array, departure: Departure | None) -> Array:
        """(3, rows, columns): the expected RMS error; 1 where the inputs disagree, and where no MSI is."""
        variance = error_map(observed, self.sharpening, self.expectation)[tile.core]
        if departure:
            variance = variance + smooth(departure.squared[None], DEPARTURE_SIGMA, valid)[0]
        error = np.sqrt(variance.clip(0)) * observed.subspace.peak
        disagreeing = observed.patch.geometry.spread(observed.disagreeing)[tile.core] & tile.has_msi()
        return np.where(valid, np.stack([error, disagreeing, ~tile.has_msi()], dtype=np.float32), np.nan)
