"""What calibration found wrong with a pair and took out, in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.effects.hsi_repair import HsiRepair
from climb_cli.engine.effects.msi_repair import MsiRepair
from climb_cli.pipeline.prepare.bands import as_ranges
from climb_cli.pipeline.prepare.scene import Scene


@dataclass(frozen=True)
class Correction:
    kind: str  # a stable code for programs
    summary: str


def corrections(scene: Scene) -> list[Correction]:
    calibration, found = scene.calibration, []
    if enlargement := scene.faults.enlargement:
        down, across = enlargement.factors
        summary = f"the HSI had been enlarged about {down:.1f} x {across:.1f} times, and was brought back"
        found.append(Correction("enlarged-hsi", summary))
    if calibration.jittered:
        summary = "the HSI had been projected by nearest neighbour, and each pixel's place was fitted"
        found.append(Correction("nearest-neighbour", summary))
    found += _of_hsi(calibration.hsi_repair, scene.live)
    if calibration.spectrometers:
        for group in calibration.spectrometers.displaced:
            down, across = group.offset
            bands = as_ranges([scene.live[band] + 1 for band in group.bands])
            summary = f"HSI bands {bands} lay {down:+.2f} rows and {across:+.2f} columns off the first spectrometer's, and were fused in their own place"
            found.append(Correction("spectrometer-offset", summary))
    if scene.faults.msi_flags:
        found.append(_flags("MSI", scene.faults.msi_flags))
    if layers := scene.faults.foreign_layers:
        summary = f"MSI layers {', '.join(layers)} share no detail with the HSI, and were left out"
        found.append(Correction("foreign-layer", summary))
    names = [band.name or str(number) for number, band in enumerate(scene.pair.msi.bands, 1)]
    found += _of_msi(calibration.msi_repair, names)
    if calibration.agreement.light_varies:
        found.append(
            Correction("light", "the MSI's light varies over the scene, and was matched to the HSI's")
        )
    return found


def _of_hsi(repair: HsiRepair, live: Sequence[int]) -> Iterator[Correction]:
    if repair.flags and repair.flags.found:
        yield _flags("HSI", repair.flags.found)
    if repair.dead_bands:
        count = len(repair.dead_bands)
        bands = f"bands {as_ranges([live[band] + 1 for band in repair.dead_bands])}" if count < 9 else None
        summary = (
            f"dead detector elements in {bands or f'{count} bands'} of the HSI were filled from the others"
        )
        yield Correction("dead-elements", summary)
    if repair.stripe_angle is not None:
        yield Correction(
            "stripes", f"the HSI had stripes at {repair.stripe_angle:.1f} degrees to its columns"
        )


def _of_msi(repair: MsiRepair, names: Sequence[str]) -> Iterator[Correction]:
    if repair.tone:
        summary = f"the MSI is not linear, and was linearised with a gamma of about {repair.tone.gamma:.1f}"
        yield Correction("tone-curve", summary)
    if repair.band_shifts is not None:
        for band in np.flatnonzero(repair.band_shifts.any(1)).tolist():
            down, across = repair.band_shifts[band]
            summary = f"MSI band {names[band]} lay {down:+.2f} rows and {across:+.2f} columns off the others"
            yield Correction("band-shift", summary)


def _flags(image: str, values: Sequence[float]) -> Correction:
    listed = ", ".join(f"{value:g}" for value in values)
    return Correction(
        "flags", f"values of {listed} in the {image} are flags, and were filled from other bands"
    )
