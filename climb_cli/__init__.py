"""Hyperspectral super-resolution by coupled LMN tensor decomposition. See docs/api.md.

Only the names here are public. Those that need NumPy load on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from climb_cli.errors import ClimbError
from climb_cli.pipeline.options import Inputs, Outputs, Settings
from climb_cli.version import __version__

if TYPE_CHECKING:
    from climb_cli.api.arrays import Degraded, Fused, Unmixed, degrade, estimate_ranks, evaluate, fuse, unmix
    from climb_cli.pipeline.fusion.model_file import Model, load_model
    from climb_cli.runs.files import fuse_files
    from climb_cli.runs.unmixing import unmix_files

__all__ = [
    "ClimbError",
    "Degraded",
    "Fused",
    "Inputs",
    "Model",
    "Outputs",
    "Settings",
    "Unmixed",
    "__version__",
    "degrade",
    "estimate_ranks",
    "evaluate",
    "fuse",
    "fuse_files",
    "load_model",
    "unmix",
    "unmix_files",
]

_HOMES = {
    "Degraded": "api.arrays",
    "Fused": "api.arrays",
    "degrade": "api.arrays",
    "estimate_ranks": "api.arrays",
    "evaluate": "api.arrays",
    "fuse": "api.arrays",
    "fuse_files": "runs.files",
    "Unmixed": "api.arrays",
    "unmix": "api.arrays",
    "unmix_files": "runs.unmixing",
    "Model": "pipeline.fusion.model_file",
    "load_model": "pipeline.fusion.model_file",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
