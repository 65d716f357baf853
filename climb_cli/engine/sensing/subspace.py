"""The HSI's principal spectra and its noise level."""

from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.patch import Patch
from climb_cli.engine.tensor import Array, energy, pixels, principal_axes

MOST_COMPONENTS = 28
LEAST_COMPONENTS = 8
AMPLE_COMPONENTS, AMPLE_POWER = 18, 2.5  # a further one must be this far above the noise to be worth its time
MOST_RARE_SPECTRA = 4


@dataclass(frozen=True)
class Subspace:
    basis: Array  # (bands, components), orthonormal
    power: Array  # (components,): mean square of each coefficient, in units of `scale`
    noise: float  # variance per band and pixel, in units of `scale`
    scale: float  # the HSI's peak: coefficients are divided by it, so that no parameter has units
    spectrum: Array  # (bands,): all eigenvalues, as evidence

    def project(self, patch: Patch) -> Array:
        """(components, rows, columns), zero at nodata. A pixel short of bands is fitted on the rest."""
        spectra = pixels(patch.hsi)
        coefficients: Array = (self.basis.T / self.scale) @ spectra
        valid = patch.hsi_valid.ravel()
        coefficients[:, ~valid] = 0
        partial = np.flatnonzero(valid & (patch.hsi_gaps.ravel() > 0))
        if len(partial):
            present = ~np.isnan(spectra[:, partial])
            seen = (self.basis.T / self.scale) @ np.where(present, spectra[:, partial], 0)
            _, first, kinds = np.unique(
                np.packbits(present, 0), axis=1, return_index=True, return_inverse=True
            )
            for kind, example in enumerate(first):
                basis, members = self.basis[present[:, example]].astype(float), kinds.ravel() == kind
                system = basis.T @ basis + np.diag(self.noise / np.maximum(self.power, self.noise))
                coefficients[:, partial[members]] = np.linalg.solve(system, seen[:, members])
        return coefficients.reshape(-1, *patch.hsi.shape[1:])

    def with_rare_spectra(self, patch: Patch) -> "Subspace":
        """Add what stands well above the noise in this patch, yet is missing from the scene's basis."""
        bands, components = self.basis.shape
        if bands < components + 4 * MOST_RARE_SPECTRA:
            return self
        spectra = pixels(patch.hsi)
        inside = self.basis.T @ spectra
        with np.errstate(over="ignore", invalid="ignore"):
            outside = np.einsum("kp,kp->p", spectra, spectra) - np.einsum("kp,kp->p", inside, inside)
            odd = np.flatnonzero(outside / self.scale**2 > 5 * self.noise * (bands - components))
        if not len(odd):
            return self
        left = (spectra[:, odd] - self.basis @ inside[:, odd]).astype(float) / self.scale
        power, axes = principal_axes(left @ left.T)
        count = min(
            int((power > 5 * self.noise * (len(odd) ** 0.5 + bands**0.5) ** 2).sum()), MOST_RARE_SPECTRA
        )
        basis = np.hstack([self.basis, axes[:, :count].astype(np.float32)])
        return replace(self, basis=basis, power=np.r_[self.power, power[:count] / len(odd)])


def learn_subspace(spectra: Array, components: int | None = None) -> Subspace:
    """Principal spectra of (bands, pixels), kept as far as they stand above the noise."""
    spectra = _complete(spectra)
    bands, count = spectra.shape
    scale = float(np.quantile(np.abs(spectra).max(0), 0.999)) or 1.0
    scaled = spectra.astype(float) / scale
    power, axes = principal_axes(scaled @ scaled.T / count)
    most = max(1, min(MOST_COMPONENTS, bands, count // 3))
    noise = float(power[-1])
    for signal in range(1, min(most, bands - 1) + 1):
        noise = float(power[signal:].sum() / ((bands - signal) * (1 - signal / max(count, 2))))
        if power[signal] < noise * (1 + (bands / count) ** 0.5) ** 2:  # the Marchenko–Pastur edge
            most = min(most, max(signal + 2, LEAST_COMPONENTS))
            break
    while most > AMPLE_COMPONENTS and power[most - 1] < AMPLE_POWER * noise:
        most -= 1
    kept = min(components, bands) if components else most
    noise = max(noise, 1e-7 * energy(scaled) / scaled.size, 1e-14)
    return Subspace(axes[:, :kept].astype(np.float32), power[:kept], noise, scale, power)


def _complete(spectra: Array) -> Array:
    """The whole spectra if most are whole; else all, with each gap regressed on the leading components."""
    present = ~np.isnan(spectra)
    whole = present.all(0)
    if whole.mean() > 0.5:
        return spectra if whole.all() else spectra[:, whole]
    filled = np.where(present, spectra, 0).astype(float)
    filled += ~present * (filled.sum(1) / np.maximum(present.sum(1), 1))[:, None]
    for rank in (3, 6, 10):
        leading = principal_axes(filled @ filled.T)[1][:, :rank].T @ filled
        for band in np.flatnonzero(~present.all(1)):
            x = leading[:, present[band]]
            weights = np.linalg.lstsq(x @ x.T, x @ filled[band, present[band]], rcond=1e-9)[0]
            filled[band, ~present[band]] = weights @ leading[:, ~present[band]]
    return filled
