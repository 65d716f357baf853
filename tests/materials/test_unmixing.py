"""Abundances, endmembers and terms, on scenes whose materials are known."""

import csv
import pickle
from functools import cache
from html import escape
from pathlib import Path

import numpy as np
import pytest
import rasterio
from scenes import NM, bands_last, grid, observe, read, rsnr, write
from scipy import ndimage
from scipy.optimize import linear_sum_assignment, nnls

import climb_cli
from climb_cli import Settings
from climb_cli.engine.unmixing import regression
from climb_cli.engine.unmixing.least_squares import NonNegativeFit

NAMES = ["grass", "=soil, wet", "<b>roof</b>", "water"]


def smooth_noise(rng, shape, sigmas):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), sigmas)
    return field / field.std()


@cache
def mixed_scene(side=64):
    """(materials, bands) spectra, (materials, rows, columns) fractions, and their cube under uneven light."""
    rng = np.random.default_rng(3)
    spectra = np.exp(0.5 * smooth_noise(rng, (4, len(NM)), (0, 3))) * [[2000], [1500], [3000], [600]]
    fractions = np.exp(3.5 * smooth_noise(rng, (4, side, side), (0, 2.5, 2.5)))
    fractions /= fractions.sum(0)
    light = np.exp(0.12 * smooth_noise(rng, (side, side), 1))
    cube = np.tensordot(spectra.T, fractions, 1) * light
    return spectra, fractions, cube + rng.normal(0, 4, cube.shape)


def write_library(names=NAMES, spectra=None, nm=NM):
    with Path("library.csv").open("w", newline="") as file:
        values = np.column_stack([nm, (mixed_scene()[0] if spectra is None else spectra).T / 1e4])
        csv.writer(file).writerows([["wavelength", *names], *values.tolist()])
    return "library.csv"


def rmse(first, second):
    return np.sqrt(np.mean((first - second) ** 2))


def angles(first, second):
    first, second = (spectra / np.linalg.norm(spectra, axis=1, keepdims=True) for spectra in (first, second))
    return np.degrees(np.arccos(np.minimum(first @ second.T, 1)))


def unmix(cube, endmembers, **options):
    return climb_cli.unmix(bands_last(cube), settings=Settings(endmembers=endmembers), **options)


@pytest.mark.parametrize("count", [1, 5, 11])
def test_least_squares_agrees_with_scipy(count):
    rng = np.random.default_rng(count)
    endmembers, spectra = 1 + rng.random((20, count)), rng.normal(1, 1, (20, 200))
    weights = pickle.loads(pickle.dumps(NonNegativeFit(endmembers)))(spectra.astype(np.float32))
    assert np.allclose(weights.T, [nnls(endmembers, spectrum)[0] for spectrum in spectra.T], atol=1e-4)


def test_blind_unmixing_counts_and_finds_the_materials():
    spectra, fractions, cube = mixed_scene()
    found = unmix(cube, None)
    order = linear_sum_assignment(angles(spectra, found.means))[1]
    assert found.names == [f"material {number}" for number in (1, 2, 3, 4)]
    assert np.diag(angles(spectra, found.means[order])).max() < 1.5
    assert rmse(bands_last(fractions), found.abundances[..., order]) < 0.04
    assert found.abundances.min() >= 0 and np.allclose(found.abundances.sum(2), 1, atol=1e-5)
    assert np.array_equal(unmix(cube, 4).abundances, found.abundances)


def test_shade_and_units_change_no_abundance():
    spectra, fractions, cube = mixed_scene()
    shade = np.where(np.arange(64) < 20, 0.2, 1)
    found = unmix(cube * shade * 1e-9, dict(zip(NAMES, spectra * 100, strict=True)))
    assert rmse(bands_last(fractions), found.abundances) < 0.005
    assert found.means == pytest.approx(spectra * 1e-9, rel=0.15, abs=0)


def test_the_misfit_shows_where_a_material_is_missing(codes):
    spectra, fractions, cube = mixed_scene()
    found = unmix(cube, dict(zip(NAMES[1:], spectra[1:], strict=False)))
    missing, absent = fractions[0] > 0.8, fractions[0] < 0.01
    assert (found.misfit[missing].min(0) > 5 * np.median(found.misfit[absent], 0)).all()
    assert codes(unmix(cube * np.geomspace(1, 0.02, len(NM))[:, None, None], {"a": spectra[0]}).report) == [
        "library-misfit"
    ]


def test_varying_materials_beat_their_means_and_adopt_what_the_library_lacks(monkeypatch, codes):
    monkeypatch.setattr(regression, "STEPS", 600)
    monkeypatch.setattr(regression, "MIXTURES", 15_000)
    spectra, fractions, _ = mixed_scene()
    rng = np.random.default_rng(0)
    kinds = spectra[:, None] * np.exp(0.25 * smooth_noise(rng, (4, 3, len(NM)), (0, 0, 4)))
    chosen = smooth_noise(rng, (4, 3, 64, 64), (0, 0, 5, 5)).argmax(1)
    cube = sum(fractions[r, ..., None] * kinds[r][chosen[r]] for r in range(4)).transpose(2, 0, 1)
    varying, plain = (unmix(cube, dict(zip(NAMES, one, strict=True))) for one in (kinds, kinds.mean(1)))
    assert (varying.report["materials"]["method"], codes(varying.report)) == ("regression", [])
    assert rmse(bands_last(fractions), varying.abundances) < 0.7 * rmse(
        bands_last(fractions), plain.abundances
    )

    cube[:, :20, :20] = (spectra[3] * np.geomspace(3, 0.3, len(NM)))[:, None, None]
    strange = unmix(cube, dict(zip(NAMES, kinds, strict=True)))
    assert codes(strange.report) == ["library-gap"]
    assert strange.abundances[:20, :20].max(2).min() > 0.8 and strange.misfit[:20, :20, 0].min() > 5


def test_a_raster_alone_with_gaps_an_offset_and_tiles(climb):
    spectra, fractions, cube = mixed_scene()
    stored = cube + 1000
    stored[:, :6], stored[7], stored[20:23, 30:] = np.nan, np.nan, np.nan
    with rasterio.open(write("cube.tif", stored, grid(), NM), "r+") as dataset:
        dataset.scales, dataset.offsets = [1e-4] * len(NM), [-0.1] * len(NM)
    covered = (NM < 1300) | (NM > 1600)
    library = write_library(spectra=spectra[:, covered], nm=NM[covered] / 1000)
    climb("unmix", "cube.tif", "--endmembers", library, "--tile-size", 32)
    abundances = read("materials/abundances.tif")
    assert np.isnan(abundances[:, :6]).all() and rmse(fractions[:, 6:], abundances[:, 6:]) < 0.01

    own = Path("materials/spectra.csv")
    report = climb.json("unmix", "cube.tif", "--endmembers", own, "-o", "again", "--resolution", 20)
    averaged = abundances.reshape(4, 32, 2, 32, 2).mean((2, 4))
    assert report["materials"]["names"] == NAMES
    assert np.allclose(read("again/abundances.tif"), averaged, atol=0.02, equal_nan=True)
    assert report["materials"]["cover"] == pytest.approx(fractions[:, 6:].mean((1, 2)), abs=0.005)
    climb.refuses("unmix", "cube.tif", "--endmembers", own, "--overwrite", saying="is an input")


def test_a_pair_gives_sharper_fractions_than_resampling_and_no_cube(climb):
    _, fractions, cube = mixed_scene()
    pair = observe(cube)
    result = climb(
        "unmix", *pair.write(), "--endmembers", write_library(), "-o", "m", "--html", "m/page.html"
    )
    files = ["abundances.tif", "misfit.tif", "page.html", "report.json", "spectra.csv"]
    assert sorted(path.name for path in Path("m").iterdir()) == files and not Path("fused.tif").exists()
    resampled = unmix(pair.cubic(), "library.csv", wavelengths=NM).abundances
    assert rmse(fractions, read("m/abundances.tif")) < 0.3 * rmse(bands_last(fractions), resampled)
    with rasterio.open("m/abundances.tif") as dataset:
        assert (list(dataset.descriptions), dataset.transform) == (NAMES, grid())
    headings = next(csv.reader(Path("m/spectra.csv").read_text().splitlines()))
    assert headings[3:7] == ["grass_mean", "grass_spread", "'=soil, wet_mean", "'=soil, wet_spread"]
    page = Path("m/page.html").read_text(encoding="utf-8")
    assert all(name in result.stdout and escape(name) in page for name in NAMES) and "<b>roof" not in page


def test_each_term_is_its_material_and_all_add_up_to_the_cube():
    spectra, fractions, cube = mixed_scene()
    pair = observe(cube)
    settings = Settings(endmembers=dict(zip(NAMES, spectra, strict=True)))
    fused = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi), settings)
    assert fused.model.materials == fused.report["model"]["ranks"]["R"] == 4
    assert rsnr(fused.cube, fused.model.cube()) > 80
    light = cube.sum(0) / np.tensordot(spectra.sum(1), fractions, 1)
    for term, spectrum, fraction in zip(fused.model.tiles[0].terms, spectra, fractions, strict=False):
        assert rsnr((fraction * light)[..., None] * spectrum, term.cube()) > 17


def test_the_paper_recipe_keeps_its_own_terms(climb):
    files = observe(mixed_scene()[2]).write()
    options = "--recipe", "paper", "--max-sweeps", 2, "--ranks", "2,20,20,3", "--save-model", "m.npz"
    climb.fuse(*files, *options, "--materials", "m", "--endmembers", 3)
    assert [term.D.shape for term in climb_cli.load_model("m.npz").tiles[0].terms] == [(20, 20, 3)] * 2
    abundances = read("m/abundances.tif")
    assert len(abundances) == 3 and abundances.min() >= 0


@pytest.mark.parametrize(
    ("options", "saying", "status"),
    [
        (("--endmembers", 0), "from 1 to 20", 2),
        (("--endmembers", "2.5"), "whole number", 2),
        (("--endmembers", 6, "--hsi-bands", "1-4"), "4 or fewer", 1),
        (("--class-field", "level_2"), "--endmembers", 2),
        (("--endmembers", "none.csv"), "none.csv", 1),
        (("--sensor", "landsat"), "needs an MSI", 2),
    ],
)
def test_options_that_cannot_be_obeyed(climb, options, saying, status):
    climb.refuses(
        "unmix", write("cube.tif", mixed_scene()[2], grid(), NM), *options, saying=saying, status=status
    )
    assert not Path("materials").exists()


def test_a_library_that_covers_little_is_flagged_or_refused(codes):
    spectra, _, cube = mixed_scene()
    found = unmix(cube, write_library(spectra=spectra[:, :20], nm=NM[:20]), wavelengths=NM)
    assert codes(found.report) == ["library-coverage"]
    assert np.diag(angles(spectra, found.means)).max() < 1  # the other bands come from the scene
    with pytest.raises(climb_cli.ClimbError, match=r"covers 0 of the 45 .* 8420 to 10400 nm"):
        unmix(cube, write_library(nm=NM + 8000), wavelengths=NM)
