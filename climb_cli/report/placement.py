"""The report's account of how the HSI was placed."""

from dataclasses import asdict
from typing import Any

from climb_cli.pipeline.inputs.pair import Pair


def placement_section(pair: Pair) -> dict[str, Any]:
    """`estimated.placement`: see docs/placing.md."""
    placement = pair.placement
    return {
        "unreferenced": list(placement.unreferenced),
        "search": placement.search,
        "view": asdict(placement.view) if placement.view else None,
    }
