"""Imports point one way, as docs/architecture.md says."""

import re

from scenes import ROOT

LAYERS = ["commands", "api", "report", "pipeline", "sensors", "raster", "text", "engine metrics"]


def test_no_layer_imports_one_above_it():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    modules = list(ROOT.glob("climb_cli/*/*.py"))
    upward = [
        (path.name, imported)
        for path in modules
        for imported in re.findall(r"from climb_cli\.(\w+)", path.read_text(encoding="utf-8"))
        if depth.get(imported, len(LAYERS)) < depth[path.parent.name]
    ]
    assert modules and not upward
