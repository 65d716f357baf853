"""Sensors, as JSON and as text."""

from climb_cli.report.text import Report, printable, table
from climb_cli.sensors.catalogue import load_sensor, shipped_names


def sensors_body(name: str | None) -> Report:
    """One sensor, or all that ship."""
    shipped = shipped_names()
    entries = []
    for sensor in map(load_sensor, shipped if name is None else [name]):
        bands = [band.as_band() for band in sensor.bands]
        entries.append(
            {
                "name": sensor.name,
                "aliases": shipped.get(sensor.name, []),
                "description": sensor.description,
                "credit": sensor.credit,
                "bands": [
                    {"name": band.name, "wavelength": band.wavelength, "fwhm": band.fwhm} for band in bands
                ],
            }
        )
    return {"sensors": entries}


def catalogue_text(report: Report) -> str:
    rows = [["name", "description", "bands"]]
    for sensor in report["sensors"]:
        names = ", ".join([sensor["name"], *sensor["aliases"]])
        bands = ",".join(band["name"] for band in sensor["bands"])
        rows.append([names, sensor["description"], bands])
    return table(rows, indent="")


def bands_text(report: Report) -> str:
    (sensor,) = report["sensors"]
    rows = [[band["name"], band["wavelength"] or "-", band["fwhm"] or "-"] for band in sensor["bands"]]
    heading = [printable(sensor[key]) for key in ("name", "description", "credit") if sensor[key]]
    return "\n".join([*heading, table([["band", "centre, nm", "FWHM, nm"], *rows])])
