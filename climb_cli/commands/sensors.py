"""climb sensors"""

from typing import Annotated

import typer

from climb_cli.commands import options as shared
from climb_cli.commands.terminal import finish, talking
from climb_cli.errors import collect_notices

EXAMPLES = """climb sensors
climb sensors my-sensor.yaml"""


def sensors(
    context: typer.Context,
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME|FILE", help="Show this sensor's bands.", show_default=False),
    ] = None,
    as_json: shared.Json = False,
) -> None:
    """List the sensors that ship, or show how one is read."""
    with talking(context, 0), collect_notices() as notices:
        from climb_cli.report.documents import envelope
        from climb_cli.report.sensors import bands_text, catalogue_text, sensors_body

        report = envelope("sensors", sensors_body(name), notices)
    finish(report, as_json, catalogue_text if name is None else bands_text)
