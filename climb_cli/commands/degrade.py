"""climb degrade"""

from pathlib import Path
from typing import Annotated

import typer

from climb_cli.commands import options as shared
from climb_cli.commands.options import WRITING, option
from climb_cli.commands.terminal import finish, talking
from climb_cli.pipeline.options import Protocol, Reading, Storage, Wald
from climb_cli.report.text import raster_line

EXAMPLES = "climb degrade ref.tif --hsi hsi.tif --msi msi.tif --ratio 4 --sensor landsat --snr 35"
_SENSORS = "Simulated sensors"


def degrade(
    context: typer.Context,
    reference: Annotated[str, typer.Argument(metavar="REF", help="The reference cube.", show_default=False)],
    hsi: Annotated[Path, option(None, "--hsi", "FILE", "The coarse HSI to write.")],
    msi: Annotated[Path, option(None, "--msi", "FILE", "The fine MSI to write.")],
    ratio: Annotated[float, option(_SENSORS, "--ratio", "N", "The HSI's pixel size over the reference's.")],
    sensor: Annotated[
        str, option(_SENSORS, "--sensor", "NAME|FILE", "The MSI's sensor (see 'climb sensors').")
    ],
    sensor_bands: Annotated[
        str | None,
        option(_SENSORS, "--sensor-bands", "LIST", "The sensor's bands to make, such as B2,B3,B4,B8."),
    ] = None,
    blur: Annotated[
        float,
        option(
            _SENSORS, "--blur", "FWHM", f"The Gaussian blur's width, in HSI pixels. Default: {Wald.fwhm:g}."
        ),
    ] = Wald.fwhm,
    snr: Annotated[
        float | None,
        option(_SENSORS, "--snr", "DB", "Add white noise to both images at this ratio. Default: none."),
    ] = None,
    seed: Annotated[int, option(_SENSORS, "--seed", "N", "Seeds the noise. Default: 0.", min=0)] = 0,
    protocol: Annotated[
        Protocol,
        option(
            _SENSORS,
            "--protocol",
            "NAME",
            "physical (default) is centred; paper has 9 taps, wraps, and is off centre.",
            case_sensitive=False,
        ),
    ] = "physical",
    as_json: shared.Json = False,
    verbose: shared.Verbose = 0,
    quiet: shared.Quiet = 0,
    wavelengths: shared.Wavelengths = None,
    hsi_bands: shared.HsiBands = None,
    mask: shared.Mask = None,
    mask_classes: shared.MaskClasses = None,
    no_product_masks: shared.NoProductMasks = False,
    area: shared.Area = None,
    bounds: shared.Bounds = None,
    src_nodata: shared.SourceNodata = None,
    keep_zeros: shared.KeepZeros = False,
    save_operators: Annotated[
        Path | None,
        option(WRITING, "--save-operators", "FILE.npz", "Write p1, p2 and pm, for 'climb fuse --operators'."),
    ] = None,
    overwrite: shared.Overwrite = False,
    driver: shared.DriverName = None,
    dtype: shared.Dtype = None,
    nodata: shared.Nodata = None,
    co: shared.CreationOptions = None,
) -> None:
    """Make an HSI and an MSI from a reference cube.

    This is Wald's protocol. Both keep the reference's units, as float32 unless --dtype says otherwise.
    """
    with talking(context, verbose - quiet) as progress:
        wald = Wald(ratio=ratio, fwhm=blur, snr=snr, seed=seed, protocol=protocol)
        reading = Reading(
            sensor=sensor, sensor_bands=sensor_bands, wavelengths=wavelengths, hsi_bands=hsi_bands,
            mask=mask or (), bounds=shared.parse_bounds(bounds), src_nodata=src_nodata or (),
            keep_zeros=keep_zeros, mask_classes=mask_classes or (),
            product_masks=not no_product_masks, area=shared.parse_area(area),
        )  # fmt: skip
        storage = Storage(
            overwrite=overwrite,
            driver=driver,
            dtype=dtype,
            nodata=nodata,
            co=shared.parse_creation_options(co),
        )
        from climb_cli.runs.files import degrade_files

        report = degrade_files(reference, (hsi, msi), save_operators, wald, reading, storage, progress)
    finish(report, as_json, lambda report: "\n".join(raster_line(report[name]) for name in ("hsi", "msi")))
