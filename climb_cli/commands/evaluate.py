"""climb evaluate"""

import math
from functools import partial
from typing import Annotated

import typer

from climb_cli.commands import options as shared
from climb_cli.commands.options import option
from climb_cli.commands.terminal import finish, talking
from climb_cli.pipeline.options import Inputs, OptionError, Reading, Settings
from climb_cli.report.text import evaluation_text

EXAMPLES = """climb evaluate fused.tif ref.tif --ratio 4
climb evaluate fused.tif --hsi hsi.tif --msi msi.tif --json"""


def evaluate(
    context: typer.Context,
    fused: Annotated[
        str, typer.Argument(metavar="FUSED", help="A fused cube, from any tool.", show_default=False)
    ],
    reference: Annotated[
        str | None,
        typer.Argument(metavar="REF", help="The true cube, if there is one.", show_default=False),
    ] = None,
    hsi: Annotated[str | None, option(None, "--hsi", "FILE", "The HSI that it was made from.")] = None,
    msi: Annotated[
        list[str] | None,
        option(None, "--msi", "FILE", "The MSI that it was made from. Repeat it for band files."),
    ] = None,
    ratio: Annotated[
        float | None,
        option(
            None, "--ratio", "N", "The HSI's pixel size over the MSI's, for ERGAS. Default: from the files."
        ),
    ] = None,
    per_band: Annotated[
        bool, option(None, "--per-band", None, "Add a row for each band to the table. JSON always has them.")
    ] = False,
    as_json: shared.Json = False,
    verbose: shared.Verbose = 0,
    quiet: shared.Quiet = 0,
    sensor: shared.Sensor = None,
    sensor_bands: shared.SensorBands = None,
    wavelengths: shared.Wavelengths = None,
    hsi_bands: shared.HsiBands = None,
    msi_bands: shared.MsiBands = None,
    mask: shared.Mask = None,
    mask_classes: shared.MaskClasses = None,
    no_product_masks: shared.NoProductMasks = False,
    area: shared.Area = None,
    bounds: shared.Bounds = None,
    src_nodata: shared.SourceNodata = None,
    keep_zeros: shared.KeepZeros = False,
    no_register: shared.NoRegister = False,
    max_shift: shared.MaxShift = None,
    html: shared.Html = None,
    strict: shared.Strict = False,
    overwrite: shared.Overwrite = False,
    threads: shared.Threads = None,
    operators: shared.Operators = None,
) -> None:
    """Score a fused cube against a reference or its inputs."""
    with talking(context, verbose - quiet) as progress:
        if bool(hsi) != bool(msi) or not (reference or hsi):
            raise OptionError("Give a reference, or both --hsi and --msi, to score the cube against.")
        if not hsi and (sensor or operators or wavelengths or msi_bands):
            raise OptionError(
                "--sensor, --operators, --wavelengths and --msi-bands describe the inputs. "
                "Give --hsi and --msi too."
            )
        if ratio is not None and not 1 <= ratio < math.inf:
            raise OptionError(f"--ratio is {ratio:g}. Give the HSI's pixel size over the MSI's, such as 4.")
        reading = (partial(Inputs, hsi, msi) if hsi and msi else Reading)(
            sensor=sensor, sensor_bands=sensor_bands, operators=operators, wavelengths=wavelengths,
            hsi_bands=hsi_bands, msi_bands=msi_bands, mask=mask or (), bounds=shared.parse_bounds(bounds),
            src_nodata=src_nodata or (), keep_zeros=keep_zeros, mask_classes=mask_classes or (),
            product_masks=not no_product_masks, area=shared.parse_area(area),
        )  # fmt: skip
        settings = Settings(register=not no_register, max_shift=max_shift, threads=threads)
        from climb_cli.runs.files import evaluate_files

        report = evaluate_files(fused, reference, reading, ratio, settings, html, overwrite, progress)
    finish(report, as_json, partial(evaluation_text, per_band=per_band), strict)
