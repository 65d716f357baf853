"""Imports point one way, as docs/architecture.md says."""

import ast

from scenes import ROOT

# From the top down. A package's own modules lie below its sub-packages.
LAYERS = [
    "commands",
    "api",
    "runs",
    "report",
    "pipeline.simulation",
    "pipeline.fusion",
    "pipeline.materials",
    "pipeline.scoring",
    "pipeline.prepare",
    "pipeline.inputs",
    "pipeline",
    "products.readers",
    "products",
    "sensors",
    "raster",
    "raster.formats",
    "text",
    "metrics",
    "engine.unmixing",
    "engine.recipes",
    "engine.resampled",
    "engine.sharpening",
    "engine.calibration",
    "engine.effects",
    "engine.lmn",
    "engine",
]


def layer_of(module):
    """The position of a module's package. Modules beside the packages, such as errors, are the lowest."""
    package = ".".join(module.split(".")[1:-1])
    return LAYERS.index(package) if package else len(LAYERS)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path}: imports are absolute"
            is_package = ROOT.joinpath(*node.module.split(".")).is_dir()
            yield from (f"{node.module}.{alias.name}" if is_package else node.module for alias in node.names)


def test_no_layer_imports_one_above_it():
    paths = list(ROOT.glob("climb_cli/*/**/*.py"))
    upward = [
        (module, imported)
        for path in paths
        for module in [".".join(path.relative_to(ROOT).with_suffix("").parts)]
        for imported in imports(path)
        if imported.startswith("climb_cli.") and layer_of(imported) < layer_of(module)
    ]
    assert paths and not upward
