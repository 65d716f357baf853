"""Reading spectral libraries, and resampling them."""

from pathlib import Path

import numpy as np
import pytest

from climb_cli import ClimbError
from climb_cli.errors import collect_notices
from climb_cli.pipeline.materials.library import read_library
from climb_cli.raster.bands import Band

CSV = "wavelength,tree,sól,tree\n400,0.1,0.2,0.3\n500,0.4,,0.6\n600,0.7,0.8,0.9\n"
VALUES = [[0.1, 0.2, 0.3], [0.4, np.nan, 0.6], [0.7, 0.8, 0.9]]
CLASSES = "spectra names,level\noak 1,tree\nsand,soil\noak 2,tree\n"


def from_text(text, encoding="utf-8"):
    Path("library.csv").write_bytes(text.encode(encoding))
    return read_library(Path("library.csv"))


def write_envi_library(order=0, classes=CLASSES, more=""):
    np.nan_to_num(VALUES, nan=-1).T.astype("<>"[order] + "f4").tofile("library.sli")
    Path("library.csv").write_text(classes)
    Path("library.hdr").write_text(
        f"ENVI\nsamples = 3\nlines = 3\nbands = 1\ndata type = 4\nbyte order = {order}\n"
        "data ignore value = -1\nwavelength units = Micrometers\nwavelength = {0.4, 0.5, 0.6}\n"
        "spectra names = {\n oak 1, sand,\n oak 2}\n" + more
    )
    return Path("library.sli")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CSV, "utf-8-sig"),
        (CSV.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CSV.replace(",", ";").replace(".", ","), "utf-8"),
        (CSV.replace("400", "0.4").replace("500", "0.5").replace("600", "0.6"), "utf-8"),
        *((CSV.replace(",,", f",{gap},"), "utf-8") for gap in ("NaN", "#N/A", "-9999", "-1.23e34")),
        ("band," + CSV.strip().replace("\n", "\n7,"), "utf-8"),
        (CSV.replace("h,", "h,FWHM (nm),").replace("00,", "00,10,"), "utf-8"),
    ],
)
def test_a_csv_in_any_form(text, encoding):
    library = from_text(text, encoding)
    assert (library.names, library.materials) == (["tree", "sól", "tree"], ["tree", "sól"])
    assert np.allclose(library.spectra, VALUES, equal_nan=True)
    assert library.wavelengths == pytest.approx([400, 500, 600])


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        (CSV.split("\n", 1)[1], "no named spectra"),
        (CSV.replace("sól", ""), "has no name"),
        (CSV.replace("0.8", "8 %"), "line 4, column 3"),
        (CSV.replace("0.2", "0").replace("0.8", "0"), "shade needs no spectrum"),
        (CSV.replace("00,", ","), "neither nanometres nor micrometres"),
    ],
)
def test_a_csv_that_is_no_library(text, saying):
    with pytest.raises(ClimbError, match=saying):
        from_text(text.replace("\n4,", "\n40,"))


def test_mixed_units_are_flagged():
    with collect_notices() as notices:
        from_text(CSV.replace("0.8", "80"))
    assert [notice.code for notice in notices] == ["library-units"]


@pytest.mark.parametrize(("order", "name"), [(0, "library.sli"), (1, "library.hdr")])
def test_an_envi_library_with_classes_in_another_order(order, name):
    write_envi_library(order, "Level;spectra names\nsoil;sand\ntree;oak 2\nbush;oak 1\n")
    assert read_library(Path(name)).names == ["oak 1", "sand", "oak 2"]
    library = read_library(Path(name), "level")
    assert library.names == ["bush", "soil", "tree"]
    assert np.allclose(library.spectra, VALUES, equal_nan=True)
    assert library.wavelengths == pytest.approx([400, 500, 600])


@pytest.mark.parametrize(
    ("fault", "saying"),
    [
        ({"classes": CLASSES.replace("level", "class")}, "one of: 'spectra names', 'class'"),
        ({"classes": CLASSES + "elm,tree\n"}, "4 rows for 3 spectra"),
        ({"classes": CLASSES.replace("sand", "clay")}, "are not the library's"),
        ({"classes": CLASSES.replace("soil", "")}, "'sand' has no 'level'"),
        ({"more": "header offset = 8\n"}, "holds 36 bytes"),
        ({"more": "bbl = {1, 0}\n"}, "has 2 items, not 3"),
    ],
)
def test_an_envi_library_that_does_not_add_up(fault, saying):
    with pytest.raises(ClimbError, match=saying):
        read_library(write_envi_library(**fault), "level")


def test_a_fine_library_is_averaged_over_each_band_and_its_gaps_are_skipped():
    nm = np.r_[400:1350, 1450:2000].astype(float)
    spectrum = 0.5 - 0.2 * np.exp(-0.5 * ((nm - 1000) / 4) ** 2)
    library = from_text(
        "nm,a\n" + "".join(f"{x},{y}\n" for x, y in zip(nm[::-1], spectrum[::-1], strict=True))
    )
    bands = [Band(wavelength=centre, fwhm=3 * 2.3548) for centre in (390, 700, 1000, 1400, 2010)]
    expected = [np.nan, 0.5, 0.5 - 0.2 * 4 / 5, np.nan, np.nan]  # widths of 4 and 3 give one of 5
    assert np.allclose(library.on_bands(bands, "hsi")[:, 0], expected, atol=2e-3, equal_nan=True)
    with pytest.raises(ClimbError, match="Give --wavelengths"):
        library.on_bands([Band()] * 5, "hsi")
