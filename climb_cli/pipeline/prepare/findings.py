"""What calibration found wrong with a pair and took out, in words."""

from climb_cli.engine.effects.effect import Correction
from climb_cli.pipeline.prepare.scene import Scene


def corrections(scene: Scene) -> list[Correction]:
    return scene.corrections
