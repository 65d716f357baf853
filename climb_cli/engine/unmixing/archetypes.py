"""Endmembers from the scene alone: archetypal analysis of spectra of unit length, equations (3) to (5).

Archetypal analysis is Cutler and Breiman's (1994). Zouaoui et al. (2023) apply it to normalised spectra.
The weights, the search and the final mean shift are ours.
"""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.tensor import TINY, Array
from climb_cli.engine.unmixing.least_squares import NonNegativeFit

FEATURES = 12  # or as many as there are endmembers. Weaker components hardly move the archetypes
LEAST_PIXELS = 3  # that an archetype averages, so that no single odd pixel becomes a material
SEARCH_PIXELS = 4000
# In mean brightnesses: where a pixel's two errors are equal. Lower, and dark water takes two endmembers.
NOISE_BRIGHTNESS = 1.5
SEARCH_STEPS, FINAL_STEPS = 4, 12  # alternations, for a trial and for the result
MOST_TRIALS = 6  # archetypes that a round tries to replace, which bounds its time
FRANK_WOLFE_STEPS = 2  # per archetype and alternation
ADDITIONS = 3  # starts that are tried for each further archetype
EXCHANGES = 3  # rounds of replacing one, which leave the poor minima that adding alone runs into
MEAN_SHIFT_STEPS = 10  # enough to reach the middle of a cluster of pure pixels
PURE_SHARE = 0.7  # pixels with less take no part, so that a rare material does not slide into a common one
NEIGHBOURS = 30  # pixels, whose misfit tells how much a material varies

MOST_ESTIMATED = 10
# A material removes at least this share of the squared misfit. A further direction of one material's
# variation removes less. Chosen on Jasper Ridge, Urban and mixtures of library spectra.
LEAST_GAIN = 0.35
PATIENCE = 2  # endmembers that are tried beyond the last one that gained that much
NEGLIGIBLE_MISFIT = np.radians(0.75) ** 2  # nothing that is left under this is a material


@dataclass(frozen=True)
class Archetypes:
    spectra: Array  # (features, endmembers)
    mixes: Array  # (endmembers, pixels)
    residuals: Array  # (features, pixels)
    misfits: Array  # (pixels,): squared, and times each pixel's weight

    @property
    def misfit(self) -> float:
        return float(self.misfits.sum())


def _best(trials: list[Archetypes]) -> Archetypes:
    return min(trials, key=lambda fit: fit.misfit)


class ArchetypeSearch:
    """A seeded local search among the archetypes of (features, pixels) spectra, in random order."""

    def __init__(self, spectra: Array, count: int | None, seed: int) -> None:
        lengths = np.linalg.norm(spectra, axis=0)
        self._all = (spectra / lengths).astype(np.float32)
        # A pixel's error has a part that grows with its brightness and a part that does not, eq. (3).
        self._all_weights = (lengths**2 / (lengths**2 + (NOISE_BRIGHTNESS * lengths.mean()) ** 2)).astype(
            np.float32
        )
        # A fit's time grows steeply with many endmembers, so those are sought among fewer pixels.
        searched = int(SEARCH_PIXELS * (MOST_ESTIMATED / max(count or 0, MOST_ESTIMATED)) ** 2)
        self._pixels = np.ascontiguousarray(self._all[: max(FEATURES, count or 0), :searched])
        self._weights = self._all_weights[:searched] / self._all_weights[:searched].sum()
        self._rng = np.random.default_rng(seed)
        self._grown = [self._fitted((self._pixels @ self._weights)[:, None], 0)]

    def misfit_curve(self) -> list[float]:
        """The RMS misfit in degrees with 1, 2, … endmembers, as far as they have been tried."""
        return [float(np.degrees(np.arcsin(min(fit.misfit, 1) ** 0.5))) for fit in self._grown]

    def estimate_count(self) -> int:
        """The last number of endmembers at which the misfit still falls steeply, eq. (5)."""
        count, most = 1, min(MOST_ESTIMATED, len(self._pixels))
        while len(self._grown) < min(count + PATIENCE, most):
            before, after = self._grown[-1].misfit, self._grow().misfit
            if before > NEGLIGIBLE_MISFIT and after < (1 - LEAST_GAIN) * before:
                count = len(self._grown)
        return count

    def endmembers(self, count: int) -> Array:
        """(features, count), of unit length."""
        while len(self._grown) < count:
            self._grow()
        best = self._grown[count - 1]
        rng = np.random.default_rng(count)  # so that it does not matter whether `count` was estimated

        def tried() -> Array:
            return rng.permutation(count)[:MOST_TRIALS]

        for _ in range(EXCHANGES):  # add an archetype, then drop whichever is missed least
            more = self._enlarged(best, rng).spectra
            trials = [self._fitted(np.delete(more, dropped, 1), SEARCH_STEPS) for dropped in tried()]
            best = _best([self._fitted(best.spectra, 1), *trials])
        for index in [*tried(), *tried()]:  # alternation moves an archetype outward only very slowly
            start = best.spectra.copy()
            start[:, index] = self._extreme(best.residuals @ (best.mixes[index] * self._weights))
            best = _best([best, self._fitted(start, SEARCH_STEPS)])
        return self._shifted_to_modes(self._fitted(best.spectra, FINAL_STEPS).spectra)

    def _grow(self) -> Archetypes:
        self._grown.append(self._enlarged(self._grown[-1], self._rng))
        return self._grown[-1]

    def _enlarged(self, fit: Archetypes, rng: np.random.Generator) -> Archetypes:
        best = _best([self._with_another(fit, rng) for _ in range(ADDITIONS)])
        return self._fitted(best.spectra, SEARCH_STEPS)

    def _with_another(self, fit: Archetypes, rng: np.random.Generator) -> Archetypes:
        """The new one starts at the extreme that a badly fitted pixel points to."""
        odds = fit.misfits.astype(float) + TINY
        direction = fit.residuals[:, rng.choice(len(odds), p=odds / odds.sum())]
        return self._fitted(np.column_stack([fit.spectra, self._extreme(direction)]), SEARCH_STEPS)

    def _extreme(self, direction: Array) -> Array:
        furthest = np.argpartition(direction @ self._pixels, -LEAST_PIXELS)[-LEAST_PIXELS:]
        extreme: Array = self._pixels[:, furthest].mean(1)
        return extreme

    def _fitted(self, start: Array, steps: int) -> Archetypes:
        """Lower eq. (3) by turns: the weights by NNLS, and the archetypes by Frank-Wolfe steps."""
        spectra = start.copy()
        mixes = NonNegativeFit(spectra)(self._pixels)
        for _ in range(steps):
            weighted = (mixes * self._weights).T
            gram, moments = mixes @ weighted, self._pixels @ weighted
            for index in list(range(len(gram))) * FRANK_WOLFE_STEPS:
                descent = moments[:, index] - spectra @ gram[:, index]
                way = self._extreme(descent) - spectra[:, index]
                spectra[:, index] += way * np.clip(
                    descent @ way / (gram[index, index] * way @ way + TINY), 0, 1
                )
            mixes = NonNegativeFit(spectra)(self._pixels)
        residuals = self._pixels - spectra @ mixes
        return Archetypes(
            spectra, mixes, residuals, self._weights * np.einsum("fp,fp->p", residuals, residuals)
        )

    def _shifted_to_modes(self, archetypes: Array) -> Array:
        """An archetype is the extreme of its material's variation. Eq. (4) moves it to the typical."""
        leading = self._all[: len(archetypes)]
        mixes = NonNegativeFit(archetypes)(leading)
        misfits = np.square(leading - archetypes @ mixes).sum(0)
        modes = []
        for archetype, shares in zip(archetypes.T, mixes / (mixes.sum(0) + TINY), strict=True):
            mode = np.pad(archetype, (0, len(self._all) - len(archetype)))
            nearest = np.argsort(-mode @ self._all)[:NEIGHBOURS]
            variance = np.median(misfits[nearest]) + np.finfo(np.float32).eps
            is_pure = shares >= PURE_SHARE * shares.max()
            pixels, weights = self._all[:, is_pure], self._all_weights[is_pure]
            for _ in range(MEAN_SHIFT_STEPS):
                cosines = mode @ pixels / np.linalg.norm(mode)
                mode = pixels @ (weights * np.exp((cosines - cosines.max()) / variance))
            modes.append(mode / np.linalg.norm(mode))
        return np.column_stack(modes)
