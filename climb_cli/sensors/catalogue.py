"""Sensors in YAML: those that ship, and the user's own."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from climb_cli.errors import ClimbError
from climb_cli.sensors.csv_format import read_csv_bands
from climb_cli.sensors.sensor import (
    Sensor,
    SensorBand,
    centre_band,
    curve_band,
    distinct,
    edges_band,
    matrix_bands,
)
from climb_cli.text.decoding import excerpt, to_number
from climb_cli.text.documents import read_yaml
from climb_cli.text.units import named_factor

FORMAT_VERSION = "1"
_KEYS = ("version", "name", "description", "credit", "aliases", "units", "bands", "curves", "matrix")
_BAND_KEYS = ("name", "edges", "centre", "fwhm", "curve", "weights")
_SPELLINGS = {"center": "centre", "width": "fwhm", "unit": "units"}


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


def read_yaml_sensor(path: Path) -> Sensor:
    fields = _mapping(read_yaml(path), _KEYS, path, "the file")
    if fields.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise ClimbError(
            f"{path}: is in version {excerpt(fields['version'])} of the sensor format. Upgrade climb."
        )
    unit = str(fields["units"]) if "units" in fields else None
    if unit and not named_factor(unit):
        raise ClimbError(f"{path}: 'units' is {excerpt(unit)}. Use nm or um.")
    if sum(key in fields for key in ("bands", "curves", "matrix")) != 1:
        raise ClimbError(f"{path}: needs exactly one of 'bands', 'curves' and 'matrix'. See docs/inputs.md.")
    files = [path]
    if "curves" in fields:
        files.append(path.parent / str(fields["curves"]))
        bands = list(read_csv_bands(files[1], unit))
    elif "matrix" in fields:
        bands = matrix_bands(
            path, [_numbers(row, path, "matrix") for row in _list(fields["matrix"], path, "matrix")]
        )
    else:
        bands = [
            _band(entry, number, unit, path)
            for number, entry in enumerate(_list(fields["bands"], path, "bands"), 1)
        ]
        if any(band.wavelengths is None for band in bands):
            if any(band.wavelengths is not None for band in bands):
                raise ClimbError(
                    f"{path}: gives 'weights' for some bands only. Give them for all, or for none."
                )
            bands = matrix_bands(
                path, [band.response.tolist() for band in bands], [band.name for band in bands]
            )
    description, credit = (str(fields.get(key, "")) for key in ("description", "credit"))
    return Sensor(str(fields.get("name") or path), distinct(path, bands), description, credit, tuple(files))


def _band(entry: Any, number: int, unit: str | None, path: Path) -> SensorBand:
    fields = _mapping(entry, _BAND_KEYS, path, f"band {number}")
    name = str(fields.pop("name", "") or f"band {number}")
    label = f"band {excerpt(name)}"
    match sorted(fields):
        case ["edges"]:
            return edges_band(path, name, _numbers(fields["edges"], path, label), unit)
        case ["centre", "fwhm"]:
            centre, width = _numbers([fields["centre"], fields["fwhm"]], path, label)
            return centre_band(path, name, centre, width, unit)
        case ["curve"]:
            points = [_numbers(point, path, label) for point in _list(fields["curve"], path, label)]
            if any(len(point) != 2 for point in points):
                raise ClimbError(
                    f"{path}: {label} has a point that is not [wavelength, response]. Use decimal points."
                )
            return curve_band(path, name, [p[0] for p in points], [p[1] for p in points], unit)
        case ["weights"]:
            return matrix_bands(path, [_numbers(fields["weights"], path, label)], [name])[0]
    raise ClimbError(
        f"{path}: {label} has no single shape. "
        "Give it 'edges'; or 'centre' and 'fwhm'; or 'curve'; or 'weights'."
    )


def _mapping(value: Any, keys: tuple[str, ...], path: Path, label: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ClimbError(
            f"{path}: {label} is not a set of 'key: value' lines. Its keys are: {', '.join(keys)}."
        )
    fields = {_SPELLINGS.get(str(key), str(key)): item for key, item in value.items()}
    if unknown := [key for key in fields if key not in keys]:
        raise ClimbError(
            f"{path}: {label} has the unknown key {excerpt(unknown[0])}. Use: {', '.join(keys)}."
        )
    if len(fields) < len(value):
        raise ClimbError(f"{path}: {label} gives one key in two spellings. Keep one.")
    return fields


def _list(value: Any, path: Path, label: str) -> list[Any]:
    if not isinstance(value, list):
        raise ClimbError(
            f"{path}: {label} has {excerpt(value)} where a list belongs. "
            "Write it as [a, b], or as '- ' lines."
        )
    return value


def _numbers(value: Any, path: Path, label: str) -> list[float]:
    numbers = []
    for item in _list(value, path, label):
        if (number := to_number(str(item))) is None:
            raise ClimbError(
                f"{path}: {label} has {excerpt(item)} where a number belongs. Write it without a unit."
            )
        numbers.append(number)
    return numbers
