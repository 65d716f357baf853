"""climb unmix"""

from pathlib import Path
from typing import Annotated

import typer

from climb_cli.commands import options as shared
from climb_cli.commands.options import option
from climb_cli.commands.terminal import finish, talking
from climb_cli.pipeline.options import Inputs, Settings

EXAMPLES = """climb unmix hsi.tif msi.tif -o materials --html materials.html
climb unmix hsi.tif msi.tif --endmembers library.sli --class-field level_2 -o cover
climb unmix cube.tif --endmembers 5"""


def unmix(
    context: typer.Context,
    hsi: shared.Hsi,
    msi: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="MSI",
            help="The fine image, as for fuse. Without one, an HSI that has no pan band is unmixed as it is.",
            show_default=False,
        ),
    ] = None,
    output: Annotated[
        Path, option(None, "--output", "DIR", "The folder to write to. Default: materials.", "-o")
    ] = Path("materials"),
    as_json: shared.Json = False,
    verbose: shared.Verbose = 0,
    quiet: shared.Quiet = 0,
    endmembers: shared.Endmembers = None,
    class_field: shared.ClassField = None,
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
    follow: shared.FollowWhich = "hsi",
    fill: shared.Fill = False,
    resolution: shared.Resolution = None,
    overwrite: shared.Overwrite = False,
    html: shared.Html = None,
    strict: shared.Strict = False,
    threads: shared.Threads = None,
    tile_size: shared.TileSize = None,
    scheduler: shared.Scheduler = None,
    operators: shared.Operators = None,
    no_corrections: shared.NoCorrections = False,
    seed: shared.Seed = 0,
) -> None:
    """Map each material's fraction of every fine pixel.

    Writes the abundances, the materials' spectra, the misfit and the report, and no cube.
    """
    with talking(context, verbose - quiet) as progress:
        inputs = Inputs(
            hsi, msi or (), sensor=sensor, sensor_bands=sensor_bands, operators=operators,
            wavelengths=wavelengths,
            hsi_bands=hsi_bands, msi_bands=msi_bands, mask=mask or (), bounds=shared.parse_bounds(bounds),
            src_nodata=src_nodata or (), keep_zeros=keep_zeros, mask_classes=mask_classes or (),
            product_masks=not no_product_masks, area=shared.parse_area(area),
        )  # fmt: skip
        settings = Settings(
            register=not no_register, max_shift=max_shift, seed=seed, tile_size=tile_size, threads=threads,
            scheduler=scheduler, follow=follow, fill=fill, corrections=not no_corrections,
            endmembers=shared.parse_endmembers(endmembers), class_field=class_field,
        )  # fmt: skip
        from climb_cli.report.materials import unmixing_text
        from climb_cli.runs.unmixing import unmix_files

        report = unmix_files(
            inputs, output, settings, resolution=resolution, html=html, overwrite=overwrite, progress=progress
        )
    finish(report, as_json, unmixing_text, strict)
