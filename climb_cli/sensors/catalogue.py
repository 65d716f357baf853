"""The sensors that ship, and the way from --sensor to a sensor."""

import re
from dataclasses import replace
from pathlib import Path

from climb_cli.errors import ClimbError
from climb_cli.sensors.csv_format import read_csv_bands
from climb_cli.sensors.sensor import Sensor
from climb_cli.sensors.yaml_format import read_yaml_sensor
from climb_cli.text.yaml_file import read_yaml


def shipped_names() -> dict[str, list[str]]:
    """Each shipped sensor's name, with its aliases."""
    return {path.stem: read_yaml(path).get("aliases", []) for path in sorted(_folder().glob("*.yaml"))}


def load_sensor(name: str | Path) -> Sensor:
    """A shipped sensor by name, in any letter case and punctuation, or a YAML or CSV file."""
    shipped = shipped_names()
    if isinstance(name, str) and not re.search(r"[./\\]", name):
        for stem, aliases in shipped.items():
            if _bare(name) in map(_bare, [stem, *aliases]):
                return replace(read_yaml_sensor(_folder() / f"{stem}.yaml"), name=stem)
    path = Path(name)
    if not path.exists():
        raise ClimbError(
            f"{name}: is neither a file nor a known sensor. "
            f"Give a YAML or CSV file, or one of: {', '.join(shipped)}."
        )
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        return read_yaml_sensor(path)
    return Sensor(str(path), read_csv_bands(path), files=(path,))


def _folder() -> Path:
    """The wheel holds the files inside the package; a checkout holds them at its top."""
    packed = Path(__file__).with_name("shipped")
    return packed if packed.is_dir() else Path(__file__).parents[2] / "sensors"


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
