"""What `fuse` prints: the verdict, what to do about it, and the rest only with -v."""

from contextlib import chdir

import pytest
from pages import ESTIMATED, VERDICT
from scenes import observe

from climb_cli import Inputs, Outputs, fuse_files
from climb_cli.report.text import fusion_text


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("summary")):
        return fuse_files(Inputs(*observe().write()), Outputs(validate=True))


def summary(report, detailed=False, **verdict):
    return fusion_text(report | {"verdict": VERDICT | verdict}, detailed)


def test_the_verdict_comes_first(report):
    assert summary(report).splitlines()[:2] == [
        "Good result: expect an RSNR of 26 to 31 dB (errors of 2.8 to 5% of the signal), "
        "about 8 dB better than resampling the HSI.",
        "The MSI supports the fine detail well at 420-1300 and 1500-1750 nm, and poorly at 1950-2400 nm.",
    ]
    assert "What to do" not in summary(report)


@pytest.mark.parametrize(
    ("well", "poorly", "saying"),
    [
        ([[1, 45]], [], "well in bands 1-45."),
        ([], [[7, 7]], "poorly in band 7."),
        ([[1, 9], [11, 11], [13, 20], [30, 40]], [], "bands 1-9, 13-20 and 30-40 (and 1 narrower range)."),
    ],
)
def test_support_without_wavelengths(report, well, poorly, saying):
    assert saying in summary(report, range_unit="band", well_supported=well, poorly_supported=poorly)


def test_a_poor_result_always_says_what_to_do(report):
    assert "--hsi-bands 420-1300nm,1500-1750nm." in summary(report, grade="poor")

    poor = {"grade": "poor", "poorly_supported": []}
    assert "would do better" in summary(report, **poor)
    no_gain = summary(report, gain_over_resampling=-0.3, versus_resampling="no better", **poor)
    assert "no better than resampling" in no_gain and "adds little" in no_gain
    cloudy = report | {"consistency": report["consistency"] | {"disagreement": 0.4}}
    assert "differ over 40% of the area. Take a clear MSI" in summary(cloudy, **poor)
    mismatched = report | {"warnings": [{"code": "sensor-mismatch", "message": "", "doubt": True}]}
    assert "Check the sensor's response" in summary(mismatched, **poor)
    assert "--sensor none" in summary(mismatched, **poor)


def test_a_spoiled_cube_blames_the_options_and_not_the_msi(report):
    spoiled = {"gain_over_resampling": -4.2, "versus_resampling": "worse", "loss_to_default": 12.0}
    words = summary(report, grade="poor", poorly_supported=[], **spoiled)
    assert "about 4 dB worse than resampling" in words and "likely to be 12 dB better" in words
    assert "with the default recipe" in words and "adds little" not in words


def test_junk_bands_get_a_sentence_where_they_matter(report):
    words = summary(report, rsnr_low=6.0)
    assert "26 to 31 dB" in words and "as low as 6 dB" in words


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("inputs", "hsi_bands", "1-40"),
        ("inputs", "mask", ["clouds.tif"]),
        ("inputs", "area", "field.geojson"),
        ("outputs", "quality_map", "quality.tif"),
        ("outputs", "resolution", 20.0),
    ],
)
def test_advice_names_an_option_only_if_it_was_not_given(report, section, key, value):
    report = report | {
        "consistency": report["consistency"] | {"disagreement": 0.2},
        "estimated": report["estimated"] | {"ratio": {"rows": 10, "columns": 10}},
    }
    option, given = f"--{key.replace('_', '-')}", report | {section: report[section] | {key: value}}
    assert option in summary(report, grade="fair") and option not in summary(given, grade="fair")


@pytest.mark.parametrize(("unit", "span"), [("nm", [1950, 2400]), ("band", [35, 45])])
def test_no_msi_band_is_advised_for_junk_bands(report, unit, span):
    poor = {"grade": "poor", "range_unit": unit, "poorly_supported": [span]}
    assert "Add MSI bands" in summary(report, **poor)
    with_junk = report | {"estimated": report["estimated"] | {"junk_bands": list(range(36, 46))}}
    assert "Add MSI bands" not in summary(with_junk, **poor)


def test_estimates_wait_for_verbose(report):
    report = report | {"estimated": report["estimated"] | ESTIMATED}
    for words in ("of up to L = ", "FWHM", "0.21", "1-3, 30: little but noise"):
        assert words in summary(report, detailed=True)
        assert words not in summary(report)
    assert "Stripes were taken out" in summary(report)


def test_verbose_reaches_the_summary(climb, pair):
    assert "of up to L = " in climb("fuse", *pair.write(), "-v").stdout


def test_validation_says_which_scale_it_measures(report):
    assert "measures a coarser scale" in summary(report)


def test_without_a_verdict_the_agreement_stands_in(report):
    assert "dB with the HSI" in fusion_text(report | {"verdict": None})
