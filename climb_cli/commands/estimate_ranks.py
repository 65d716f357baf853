"""climb estimate-ranks"""

import typer

from climb_cli.commands import options as shared
from climb_cli.commands.terminal import finish, talking
from climb_cli.pipeline.options import Inputs, Settings

EXAMPLES = "climb estimate-ranks hsi.tif msi.tif"


def estimate_ranks(
    context: typer.Context,
    hsi: shared.Hsi,
    msi: shared.Msi = None,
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
    threads: shared.Threads = None,
    tile_size: shared.TileSize = None,
    method: shared.MethodName = "climb",
    operators: shared.Operators = None,
    selection: shared.SelectionRule = "noise",
    seed: shared.Seed = 0,
) -> None:
    """Show the ranks and weights that fuse would choose.

    Gives the evidence for them, and says whether the paper's recovery theorems cover them.
    """
    with talking(context, verbose - quiet) as progress:
        settings = Settings(
            method=method,
            selection=selection,
            register=not no_register,
            max_shift=max_shift,
            seed=seed,
            tile_size=tile_size,
            threads=threads,
        )
        inputs = Inputs(
            hsi, msi or (), sensor=sensor, sensor_bands=sensor_bands, operators=operators,
            wavelengths=wavelengths,
            hsi_bands=hsi_bands, msi_bands=msi_bands, mask=mask or (), bounds=shared.parse_bounds(bounds),
            src_nodata=src_nodata or (), keep_zeros=keep_zeros, mask_classes=mask_classes or (),
            product_masks=not no_product_masks, area=shared.parse_area(area),
        )  # fmt: skip
        from climb_cli.report.ranks import ranks_text
        from climb_cli.runs import files

        report = files.estimate_ranks(inputs, settings, progress)
    finish(report, as_json, ranks_text)
