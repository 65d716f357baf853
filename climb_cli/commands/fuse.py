"""climb fuse"""

from pathlib import Path
from typing import Annotated, Any

import typer

from climb_cli.commands import options as shared
from climb_cli.commands.options import EXPERT, MATERIALS, RUNNING, TRUST, WRITING, option
from climb_cli.commands.terminal import finish, talking
from climb_cli.pipeline.options import Inputs, Outputs, RecipeName, Settings
from climb_cli.report.text import fusion_text, plan_text

EXAMPLES = """climb fuse hsi.tif msi.tif
climb fuse EMIT_L2A_RFL_001.nc S2B_MSIL2A.zip --area field.geojson --resolution 20
climb fuse enmap.tif B02.jp2 B03.jp2 B04.jp2 B08.jp2 -o out.tif --html out.html"""


def fuse(
    context: typer.Context,
    hsi: shared.Hsi,
    msi: shared.Msi = None,
    output: Annotated[
        Path,
        option(
            None,
            "--output",
            "FILE",
            "The cube to write; its report goes beside it. Default: fused.tif.",
            "-o",
        ),
    ] = Path("fused.tif"),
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
    follow: shared.FollowWhich = "hsi",
    fill: shared.Fill = False,
    denoise: Annotated[
        bool,
        option(
            WRITING,
            "--denoise",
            None,
            "Leave the HSI's noise out. The error is lowest, but detectors then need regularising.",
        ),
    ] = False,
    resolution: shared.Resolution = None,
    overwrite: shared.Overwrite = False,
    driver: shared.DriverName = None,
    dtype: shared.Dtype = None,
    nodata: shared.Nodata = None,
    co: shared.CreationOptions = None,
    materials: Annotated[
        Path | None,
        option(MATERIALS, "--materials", "DIR", "Unmix the cube: write abundances, spectra and the misfit."),
    ] = None,
    endmembers: shared.Endmembers = None,
    class_field: shared.ClassField = None,
    save_model: Annotated[
        Path | None, option(WRITING, "--save-model", "FILE.npz", "Write the model's factors.")
    ] = None,
    html: shared.Html = None,
    quality_map: Annotated[
        Path | None,
        option(
            TRUST,
            "--quality-map",
            "FILE",
            "Write a raster of the expected error, and of where the inputs disagree.",
        ),
    ] = None,
    displacement: Annotated[
        Path | None,
        option(TRUST, "--displacement", "FILE", "Write the shift that co-registration found, in map units."),
    ] = None,
    validate: Annotated[
        bool,
        option(
            TRUST,
            "--validate",
            None,
            "Fuse again one scale down, where the HSI is the truth, and score that.",
        ),
    ] = False,
    reference: Annotated[
        str | None, option(TRUST, "--reference", "FILE", "Score the finished cube against this truth.")
    ] = None,
    strict: shared.Strict = False,
    dry_run: Annotated[
        bool,
        option(
            RUNNING, "--dry-run", None, "Print the grid, the output's size and the tiles, and write nothing."
        ),
    ] = False,
    threads: shared.Threads = None,
    tile_size: shared.TileSize = None,
    scheduler: shared.Scheduler = None,
    recipe: Annotated[
        RecipeName,
        option(
            EXPERT,
            "--recipe",
            "NAME",
            "auto (default), or paper: the algorithm as published.",
            case_sensitive=False,
        ),
    ] = "auto",
    method: shared.MethodName = "climb",
    operators: shared.Operators = None,
    ranks: Annotated[
        str | None,
        option(
            EXPERT, "--ranks", "R,L,M,N", "R terms of rank (L, M, N). Default: see 'climb estimate-ranks'."
        ),
    ] = None,
    smoothness: Annotated[
        float | None, option(EXPERT, "--lambda", "X", "Weight of the spatial and spectral smoothness.")
    ] = None,
    spectral_smoothness: Annotated[
        float | None, option(EXPERT, "--lambda-spectral", "X", "Weight of the spectral smoothness alone.")
    ] = None,
    core_penalty: Annotated[float | None, option(EXPERT, "--eta", "X", "Weight of the core penalty.")] = None,
    tv_power: Annotated[
        float,
        option(EXPERT, "--tv-power", "P", f"Exponent of the total variation. Default: {Settings.tv_power}."),
    ] = Settings.tv_power,
    tv_epsilon: Annotated[
        float,
        option(
            EXPERT, "--tv-epsilon", "X", f"Smoothing of the total variation. Default: {Settings.tv_epsilon}."
        ),
    ] = Settings.tv_epsilon,
    max_sweeps: Annotated[
        int | None, option(EXPERT, "--max-sweeps", "N", "Most iterations. Paper recipe: 1000.")
    ] = None,
    tolerance: Annotated[
        float | None,
        option(
            EXPERT, "--tolerance", "X", "Stop at this relative change of the objective. Paper recipe: 1e-8."
        ),
    ] = None,
    no_corrections: shared.NoCorrections = False,
    components: shared.Components = None,
    selection: shared.SelectionRule = "noise",
    seed: shared.Seed = 0,
) -> None:
    """Make a cube with the MSI's detail and the HSI's spectra.

    No option is needed: blur, shift, spectral response, noise and ranks are estimated.
    """
    with talking(context, verbose - quiet) as progress:
        inputs = Inputs(
            hsi, msi or (), sensor=sensor, sensor_bands=sensor_bands, operators=operators,
            wavelengths=wavelengths,
            hsi_bands=hsi_bands, msi_bands=msi_bands, mask=mask or (), bounds=shared.parse_bounds(bounds),
            src_nodata=src_nodata or (), keep_zeros=keep_zeros, mask_classes=mask_classes or (),
            product_masks=not no_product_masks, area=shared.parse_area(area),
        )  # fmt: skip
        outputs = Outputs(
            output, overwrite=overwrite, driver=driver, dtype=dtype, nodata=nodata,
            co=shared.parse_creation_options(co), materials=materials, save_model=save_model,
            quality_map=quality_map, html=html, reference=reference, validate=validate,
            resolution=resolution, displacement=displacement,
        )  # fmt: skip
        settings = Settings(
            recipe=recipe, method=method, ranks=shared.parse_ranks(ranks), smoothness=smoothness,
            spectral_smoothness=spectral_smoothness, core_penalty=core_penalty, tv_power=tv_power,
            tv_epsilon=tv_epsilon, max_sweeps=max_sweeps, tolerance=tolerance, components=components,
            selection=selection, register=not no_register, seed=seed, tile_size=tile_size, threads=threads,
            scheduler=scheduler, follow=follow, fill=fill, corrections=not no_corrections, denoise=denoise,
            max_shift=max_shift, endmembers=shared.parse_endmembers(endmembers), class_field=class_field,
        )  # fmt: skip
        from climb_cli.runs.files import fuse_files, plan_fusion

        report = (
            plan_fusion(inputs, outputs, settings)
            if dry_run
            else fuse_files(inputs, outputs, settings, progress=progress)
        )
        from climb_cli.report.materials import cover_text

    def summary(report: dict[str, Any]) -> str:
        text = fusion_text(report, detailed=verbose - quiet + (context.obj or 0) > 0)
        return f"{text}\n{cover_text(report['materials'])}" if materials or endmembers else text

    finish(report, as_json, plan_text if dry_run else summary, strict)
