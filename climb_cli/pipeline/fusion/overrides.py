"""The user's ranks, weights and stopping rule, laid over a recipe's own."""

from climb_cli.engine.lmn.model import Ranks
from climb_cli.engine.lmn.objective import Penalties
from climb_cli.engine.lmn.solver import Stopping
from climb_cli.errors import warn
from climb_cli.pipeline.options import Settings
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.tiling import patch_shape


def given_ranks(scene: Scene, settings: Settings) -> Ranks | None:
    if settings.ranks is None:
        return None
    asked = Ranks(*settings.ranks)
    ranks = asked.within(scene.sensing.subspace.components, *patch_shape(scene, settings.tile_size))
    if ranks != asked:
        warn(
            "ranks",
            f"--ranks {asked} is more than a tile's rows, columns or spectral components can hold. "
            f"Using {ranks}.",
        )
    return ranks


def given_penalties(settings: Settings, smoothness: float, core_penalty: float) -> Penalties:
    spatial = smoothness if settings.smoothness is None else settings.smoothness
    spectral = spatial if settings.spectral_smoothness is None else settings.spectral_smoothness
    core = core_penalty if settings.core_penalty is None else settings.core_penalty
    return Penalties(spatial, spectral, core, settings.tv_power, settings.tv_epsilon)


def given_stopping(settings: Settings, default: Stopping) -> Stopping:
    """Where only one limit is given, the other is the paper's, so that it does not cut in early."""
    sweeps, tolerance = settings.max_sweeps, settings.tolerance
    if sweeps is None and tolerance is None:
        return default
    return Stopping(
        Stopping.max_sweeps if sweeps is None else sweeps,
        Stopping.tolerance if tolerance is None else tolerance,
    )
