"""What calibration knows of the two sensors, and a patch as it looks once that is taken into account."""

from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.comparison import Comparison
from climb_cli.engine.corrections.hsi_repair import HsiRepair
from climb_cli.engine.corrections.msi_repair import MsiRepair
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.operators import Blur
from climb_cli.engine.patch import Patch
from climb_cli.engine.sensing.agreement import Agreement
from climb_cli.engine.sensing.guide import LEAST_COVERAGE, make_guide, weigh_trust
from climb_cli.engine.sensing.response import Radiometry, on_components
from climb_cli.engine.subspace import Subspace
from climb_cli.engine.tensor import Array


@dataclass(frozen=True)
class Observation:
    """A patch in the model's terms. Masks and maps are (HSI rows, HSI columns)."""

    patch: Patch  # with both images repaired
    subspace: Subspace
    coarse: Array  # the HSI: (components, HSI rows, HSI columns)
    fine: Array  # the guide: (MSI bands, rows, columns), without holes
    response: Array  # (MSI bands, components)
    used: Array  # the HSI pixels that the result must give back
    agreeing: Array  # those that both sensors saw whole and alike, which are the ones to learn from
    disagreeing: Array  # those where the MSI shows a cloud, a shadow or a change

    def straightened(self, estimate: Array) -> "Observation":
        """As the paper's separable operators need it: with an HSI that is not displaced.

        Interpolating the HSI would lose what it aliases. The (components, rows, columns) `estimate` says what
        that is, so only the little that the estimate misses stays displaced.
        """
        geometry = self.patch.geometry
        if geometry.separable:
            return self
        straight = Geometry(geometry.rows, geometry.columns)
        missed = self.coarse - geometry.degrade(estimate)
        coarse = straight.degrade(estimate) + geometry.nearest(missed * self.used)
        return replace(self, patch=replace(self.patch, geometry=straight), coarse=coarse)

    def for_learning(self) -> Comparison:
        """With the MSI in the model's units."""
        msi = np.where(self.patch.msi_valid, self.fine, np.float32(np.nan))
        return Comparison(replace(self.patch, msi=msi), self.coarse, self.agreeing)


@dataclass(frozen=True)
class Sensing:
    """How the two sensors saw the scene."""

    subspace: Subspace
    hsi_repair: HsiRepair
    msi_repair: MsiRepair
    blurs: tuple[Blur, Blur]  # rows, columns
    agreement: Agreement
    radiometry: Radiometry
    best_radiometry: Radiometry  # with the estimated response, even where one is given
    msi_noise: Array  # (MSI bands,): variances, in the model's units
    shared_detail: Array  # (MSI bands,): see shared_detail.py
    jittered: bool = False  # see corrections.jitter
    follows_msi: bool = False  # where the two differ, leave the HSI out and keep the MSI

    def compare(self, patch: Patch, rare_spectra: bool = False) -> tuple[Comparison, Subspace]:
        """The patch with both images repaired. `rare_spectra` lets it add to the principal spectra."""
        hsi = self.hsi_repair.apply(patch.hsi, self.subspace)
        patch = Patch(hsi, self.msi_repair.apply(patch.msi), patch.geometry)
        subspace = self.subspace.with_rare_spectra(hsi) if rare_spectra else self.subspace
        return Comparison(patch, subspace.project(hsi), patch.comparable), subspace

    def observe(self, patch: Patch, rare_spectra: bool = False) -> Observation:
        return self.observe_repaired(*self.compare(patch, rare_spectra))

    def observe_repaired(self, one: Comparison, subspace: Subspace) -> Observation:
        if self.jittered:
            one = self.agreement.unjittered(one)
        judgement = self.agreement.judge(one)
        trust = weigh_trust(one, judgement)
        if judgement.light:
            one = one.with_msi(judgement.light.relight(one.patch.msi, one.patch.geometry))
        patch = one.patch
        agreeing = patch.comparable & ~judgement.surprising & ~trust.differing
        if self.follows_msi:
            guide, used = patch.msi_filled, ~judgement.surprising & (patch.coverage > LEAST_COVERAGE)
        else:
            guide, used = make_guide(one, judgement, trust.level, self.agreement.spread), trust.measured
        fine = self.radiometry.harmonise(guide)
        response = on_components(self.radiometry.response, subspace)
        return Observation(patch, subspace, one.coarse, fine, response, used, agreeing, trust.differing)
