"""Tasks on arrays. Cubes are (rows, columns, bands), as in the paper; NaN or a mask marks missing data.

A DataArray with dimensions y and x is read by its labels instead.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from climb_cli.api.labelled import LabelledPixels, is_labelled, to_data_array
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.pipeline.fusion.in_memory import Fusion, fuse_in_memory
from climb_cli.pipeline.fusion.model_file import Model
from climb_cli.pipeline.fusion.unmixing import Unmixing, refuse_msi_options
from climb_cli.pipeline.inputs.area import read_area
from climb_cli.pipeline.inputs.comparison import in_units_of, lay_over
from climb_cli.pipeline.inputs.framing import framed
from climb_cli.pipeline.inputs.known_operators import with_operators
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.inputs.pair import Pair, align
from climb_cli.pipeline.materials.learning import library_of
from climb_cli.pipeline.materials.single_raster import SingleRaster
from climb_cli.pipeline.options import (
    AreaLike,
    PathLike,
    Protocol,
    Settings,
    Wald,
    check_resolution,
    no_progress,
)
from climb_cli.pipeline.scoring.evaluation import score_against_reference
from climb_cli.pipeline.scoring.preview import View
from climb_cli.pipeline.scoring.verdict import judge
from climb_cli.pipeline.simulation.degrade import degrade_in_memory
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid
from climb_cli.raster.source import InMemory, Source
from climb_cli.report.documents import Report, envelope, fusion_body, scores_section
from climb_cli.report.materials import materials_section
from climb_cli.runs.files import advice_body, task
from climb_cli.runs.unmixing import unmixing_body
from climb_cli.sensors.sensor import Sensor, SensorBand
from climb_cli.text.units import unit_factor

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Fused:
    cube: Array  # (output rows, output columns, HSI bands), float32, NaN where there is no data
    model: Model
    report: Report
    _labels: tuple[Grid, list[Band]] | None = field(default=None, repr=False, compare=False)

    def to_xarray(self) -> "xarray.DataArray":
        """The cube as (band, y, x), with its coordinates, CRS, nodata and wavelengths. Needs rioxarray."""
        rows, columns, band_count = self.cube.shape
        grid, bands = self._labels or (Grid(rows, columns), [Band()] * band_count)
        return to_data_array(self.cube.transpose(2, 0, 1), grid, bands)


@dataclass(frozen=True)
class Unmixed:
    """A scene's materials. Maps are float32 with NaN for no data, and spectra are in the HSI's units."""

    names: list[str]
    abundances: Array  # (output rows, output columns, materials): fractions that sum to one
    means: Array  # (materials, HSI bands), NaN in blank bands
    spreads: Array  # likewise: standard deviations
    misfit: Array  # (output rows, output columns, 2): an angle in degrees, and an RMS over the bands
    report: Report
    _grid: Grid | None = field(default=None, repr=False, compare=False)

    def to_xarray(self) -> "xarray.DataArray":
        """The abundances as (band, y, x), with the materials' names as `long_name`. Needs rioxarray."""
        grid = self._grid or Grid(*self.abundances.shape[:2])
        return to_data_array(self.abundances.transpose(2, 0, 1), grid, [Band(name) for name in self.names])


@dataclass(frozen=True)
class Degraded:
    """A simulated pair, and the operators that made it, as `fuse` takes them."""

    hsi: Array  # (HSI rows, HSI columns, HSI bands), float32
    msi: Array  # (MSI rows, MSI columns, MSI bands), float32
    p1: Array
    p2: Array
    pm: Array
    report: Report


def fuse(
    hsi: ArrayLike,
    msi: ArrayLike,
    settings: Settings | None = None,
    *,
    p1: ArrayLike | None = None,
    p2: ArrayLike | None = None,
    pm: ArrayLike | None = None,
    area: AreaLike | None = None,
    resolution: float | None = None,
) -> Fused:
    """Fuse two (rows, columns, bands) cubes that cover the same area, or two georeferenced DataArrays.

    Operators that are not given are estimated: `p1` is (HSI rows, MSI rows), `p2` (HSI columns, MSI columns)
    and `pm` (MSI bands, HSI bands). `area`, in longitude and latitude, and `resolution`, in metres, are
    those of `climb fuse`, and need georeferencing.
    """
    settings = settings or Settings()
    check_resolution(resolution)
    with task() as (_, notices):
        pair = _pair(_source("hsi", hsi), msi, p1=p1, p2=p2, pm=pm)
        pair = framed(pair, None if area is None else read_area(area), resolution)
        result = fuse_in_memory(pair, settings, no_progress)
        verdict = judge(result.choice.scene, result.totals.whole_evidence, notices)
        fusion = Fusion(result.choice, result.totals, verdict)
    materials = result.materials and materials_section(result.materials, result.cover)
    report = envelope("fuse", {**fusion_body(fusion, settings), "materials": materials}, notices)
    scene = result.choice.scene
    return Fused(result.cube.transpose(1, 2, 0), result.model, report, (scene.output.grid, scene.bands))


def unmix(
    hsi: ArrayLike,
    msi: ArrayLike | None = None,
    settings: Settings | None = None,
    *,
    wavelengths: ArrayLike | None = None,
    p1: ArrayLike | None = None,
    p2: ArrayLike | None = None,
    pm: ArrayLike | None = None,
    area: AreaLike | None = None,
    resolution: float | None = None,
) -> Unmixed:
    """The materials of the cube that `fuse` would make, or of `hsi` itself if there is no `msi`.

    `settings.endmembers` gives their number or a library. A library's file is resampled to the HSI's
    `wavelengths`, in nanometres or micrometres. The other arguments are those of `fuse`.
    """
    settings = settings or Settings()
    check_resolution(resolution)
    with task() as (_, notices):
        library, source = library_of(settings), _source("hsi", hsi)
        region = None if area is None else read_area(area)
        if wavelengths is not None:
            source.bands = _at_wavelengths(source.bands, wavelengths)
        ground: Pair | SingleRaster
        if msi is None:
            refuse_msi_options(source.name, settings, {"p1": p1, "p2": p2, "pm": pm})
            ground = SingleRaster.framed(source, source.grid.window, region, resolution)
        else:
            ground = framed(_pair(source, msi, p1=p1, p2=p2, pm=pm), region, resolution)
        unmixing = Unmixing(ground, library, settings, no_progress)
        maps = View(unmixing.output.window, stride=1)
        body = unmixing_body(unmixing, [maps.add], settings, notices, no_progress)
    materials = unmixing.materials
    abundances, misfit = (maps.layers[name].transpose(1, 2, 0) for name in ("abundance", "misfit"))
    report = envelope("unmix", body, notices)
    return Unmixed(
        materials.names, abundances, materials.means, materials.spreads, misfit, report, unmixing.output.grid
    )


def evaluate(fused: ArrayLike, reference: ArrayLike, *, ratio: float) -> Report:
    """The scores of `climb evaluate` for two (rows, columns, bands) cubes. `ratio` enters ERGAS alone."""
    cube, truth = _source("fused", fused), _source("reference", reference)
    placed = cube.grid.transform is not None and truth.grid.transform is not None
    shape, true_shape = ((*source.grid.window.shape, len(source.bands)) for source in (cube, truth))
    if shape[2] != true_shape[2] or (shape != true_shape and not placed):
        raise ClimbError(f"fused has shape {shape}, and reference {true_shape}. Give cubes of one shape.")
    if not 0 < ratio < math.inf:
        raise ClimbError(f"ratio is {ratio}. Give the HSI's pixel size over the MSI's.")
    with task():
        if placed:
            truth = lay_over(truth, cube.name, cube.grid, ratio)
            cube = in_units_of(cube, truth)
        return scores_section(score_against_reference(cube, truth, ratio, None, no_progress))


def degrade(
    reference: ArrayLike,
    *,
    ratio: float,
    sensor: PathLike | None = None,
    wavelengths: ArrayLike | None = None,
    sensor_bands: str | None = None,
    pm: ArrayLike | None = None,
    blur: float = Wald.fwhm,
    snr: float | None = None,
    seed: int = 0,
    protocol: Protocol = "physical",
) -> Degraded:
    """Make an HSI and an MSI from a (rows, columns, bands) cube by Wald's protocol, as `climb degrade` does.

    The MSI's response is either `pm`, (MSI bands, HSI bands), or that of `sensor` at the cube's
    `wavelengths`. `blur` is a FWHM in HSI pixels, and `snr` is in dB.
    """
    wald = Wald(ratio=ratio, fwhm=blur, snr=snr, seed=seed, protocol=protocol)
    if (sensor is None) == (pm is None):
        raise ClimbError("The MSI needs one spectral response. Give either sensor or pm.")
    if sensor_bands and sensor is None:
        raise ClimbError("sensor_bands chooses among a sensor's bands. Give sensor in place of pm.")
    source = _source("reference", reference)
    if wavelengths is not None:
        source.bands = _at_wavelengths(source.bands, wavelengths)
    with task() as (stack, notices):
        if sensor is None:
            response = _matrix_sensor(np.asarray(pm), len(source.bands))
        else:
            response = stack.enter_context(Opener()).sensor(sensor, sensor_bands)
        hsi, msi = degrade_in_memory(source, response, wald)
    body = {**asdict(wald), "hsi": {"noise": hsi.noise}, "msi": {"noise": msi.noise}}
    return Degraded(
        hsi=hsi.cube.transpose(1, 2, 0),
        msi=msi.cube.transpose(1, 2, 0),
        p1=np.array(hsi.view.rows),
        p2=np.array(hsi.view.columns),
        pm=np.array(msi.view.srf),
        report=envelope("degrade", body, notices),
    )


def estimate_ranks(
    hsi: ArrayLike,
    msi: ArrayLike,
    settings: Settings | None = None,
    *,
    p1: ArrayLike | None = None,
    p2: ArrayLike | None = None,
    pm: ArrayLike | None = None,
) -> Report:
    """The report of `climb estimate-ranks`: what `fuse` would choose for the same arguments, and why."""
    settings = settings or Settings()
    with task() as (_, notices):
        pair = _pair(_source("hsi", hsi), msi, p1=p1, p2=p2, pm=pm)
        body = advice_body(pair, settings, no_progress)
    return envelope("estimate-ranks", body, notices)


def _pair(hsi: Source, msi: ArrayLike, **operators: ArrayLike | None) -> Pair:
    given = {key: np.asarray(matrix) for key, matrix in operators.items() if matrix is not None}
    pair = align(hsi, _source("msi", msi))
    return with_operators(pair, given, "the operators")


def _at_wavelengths(bands: list[Band], wavelengths: ArrayLike) -> list[Band]:
    centres, count = np.asarray(wavelengths), len(bands)
    if centres.shape != (count,) or not _holds_finite_numbers(centres):
        raise ClimbError(
            f"wavelengths: has shape {centres.shape} and type {centres.dtype}. "
            f"Give one finite number for each of the {count} bands."
        )
    to_nanometres, _ = unit_factor(centres, None, "wavelengths")
    return [
        replace(band, wavelength=centre * to_nanometres)
        for band, centre in zip(bands, centres.tolist(), strict=True)
    ]


def _matrix_sensor(pm: Array, band_count: int) -> Sensor:
    if pm.ndim != 2 or not pm.size or pm.shape[1] != band_count:
        raise ClimbError(f"pm: has shape {pm.shape}. Give it as (MSI bands, {band_count}).")
    if not _holds_finite_numbers(pm) or (pm.sum(1) <= 0).any():
        raise ClimbError("pm: has a row that is not finite or sums to 0 or less. Give each row its weights.")
    bands = (SensorBand(f"row {number}", row) for number, row in enumerate(pm.astype(float), 1))
    return Sensor("pm", tuple(bands))


def _holds_finite_numbers(values: Array) -> bool:
    return values.dtype.kind in "fiub" and bool(np.isfinite(values).all())


def _source(name: str, values: ArrayLike) -> Source:
    if is_labelled(values):
        return LabelledPixels(name, values)
    cube = np.asanyarray(values)
    if cube.ndim != 3 or not cube.size or cube.dtype.kind not in "fiu":
        raise ClimbError(
            f"{name}: has shape {cube.shape} and type {cube.dtype}. "
            "Give real numbers as (rows, columns, bands)."
        )
    if isinstance(cube, np.ma.MaskedArray):
        cube = np.ma.filled(cube.astype(np.float32), np.nan)
    return InMemory(name, cube.transpose(2, 0, 1))
