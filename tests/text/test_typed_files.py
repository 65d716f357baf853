"""Text files as editors and spreadsheets save them."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import write_envi

from climb_cli import ClimbError
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.raster.bands import Band, select_bands
from climb_cli.raster.formats.envi import format_list, read_header, split_list
from climb_cli.raster.reader import FillRules
from climb_cli.raster.wavelength_file import with_wavelengths
from climb_cli.sensors.catalogue import load_sensor

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
NEWLINES = ["\n", "\r\n", "\r"]


def wavelengths_from(data, count=3):
    Path("nm.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return [(band.wavelength, band.fwhm) for band in with_wavelengths([Band()] * count, Path("nm.csv"))]


@given(
    st.lists(st.tuples(st.integers(40_000, 250_000), st.integers(100, 2000)), min_size=3, max_size=9),
    st.sampled_from(ENCODINGS),
    st.sampled_from(NEWLINES),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    st.sampled_from([[], ["Wavelength", "FWHM"], ["WAVELENGTH_NM", "fwhm_nm"]]),
    st.sampled_from([[], ["Bands of flight 7"], ["# exported", ""]]),
)
def test_a_wavelength_table_reads_the_same_however_it_is_saved(
    rows, encoding, newline, marks, heading, title
):
    lines = [marks[0].join(f"{value / 100:.2f}".replace(".", marks[1]) for value in row) for row in rows]
    text = newline.join([*title, marks[0].join(heading), lines[0], "", *lines[1:], "", ""])
    assert wavelengths_from(text.encode(encoding), len(rows)) == [(a / 100, b / 100) for a, b in rows]


@pytest.mark.parametrize(
    "text",
    [
        "450.5\n550\n2200",
        "450,5\n550\n2200",
        "450.5, 550, 2200",
        "1 0.4505\n2 0.55\n3 2.2",
        "ENVI\nwavelength = {450.5, 550, 2200}",
    ],
)
def test_plain_lists(text):
    assert wavelengths_from(text) == [(450.5, None), (550, None), (2200, None)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("450\n550", "2 wavelengths for 3 bands"),
        ("450\nabc\n650", "line 2"),
        ("wavelength,fwhm\n450\n550,5\n650,5", "line 2: has 1 columns"),
        ("450,5\n550,5\n650,5", "one number or two"),
        ("wavelength;fwhm\n450,5;5\n550,5;5\n1.650;5", "mixes decimal marks"),
        ("0.45\n550\n650", "one unit"),
        ("1\n" * 2_100_000, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_ambiguous_lists_are_refused(text, words):
    with pytest.raises(ClimbError, match=words):
        wavelengths_from(text)


@pytest.mark.parametrize("cell", ["NaN", "n/a", "#REF!", "#N/A", "440 nm", "about 440.5", "-"])
@pytest.mark.parametrize("heading", ["wavelength,blue,green\n", ""])
def test_a_damaged_first_row_is_no_heading_and_no_comment(heading, cell):
    Path("s.csv").write_text(f"{heading}{cell},1,0.5\n470,1,0\n500,0.5,1\n530,0,1\n560,0,0.5")
    with pytest.raises(ClimbError, match=f"line {1 + bool(heading)}, column [12].*not a number"):
        load_sensor("s.csv")


@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("wavelength,blue,green\n(µm),-,-", ["blue", "green"]),
        ('"Wavelength\n(µm)",blue,"far\ngreen"', ["blue", "far green"]),
        ("Camera 2\nwavelength,480,530", ["480", "530"]),
    ],
)
def test_headings_with_units_line_breaks_or_numbers(heading, names):
    Path("s.csv").write_text(f"{heading}\n0.45,0,0\n0.48,1,0\n0.51,0,0\n0.53,0,1\n0.55,0,0", encoding="utf-8")
    bands = [band.as_band() for band in load_sensor("s.csv").bands]
    assert [(band.name, band.wavelength) for band in bands] == list(zip(names, [480, 530], strict=True))


def test_an_empty_column_is_named(caplog):
    Path("s.csv").write_text("wavelength,blue,nir\n450,0,\n480,1,\n510,0,")
    assert load_sensor("s.csv").names == ["blue"]
    assert "'nir' has no values" in caplog.text


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", NEWLINES)
def test_envi_headers_and_yaml_in_any_encoding(encoding, newline):
    cube = np.arange(1.0, 25).reshape(2, 3, 4)
    header = write_envi("x.bil", cube, 4, "bil", 1, wavelength="{\n450,5;\n550,5}")
    header.write_bytes(header.read_text().upper().replace("\n", newline * 2).encode(encoding))
    with Opener() as opener:
        file = opener.raster(header, FillRules())
        assert np.array_equal(file.read(file.grid.window), cube)
        assert ([band.wavelength for band in file.bands], file.grid.crs_name) == (
            [450.5, 550.5],
            "EPSG:32633",
        )
    Path("s.yaml").write_bytes(f"bands:{newline}- name: grün{newline}  edges: [500, 600]".encode(encoding))
    assert load_sensor("s.yaml").bands[0].as_band() == Band("grün", 550, 100)


WORDS = [
    "bands:",
    "- ",
    "edges:",
    "name",
    "wavelength",
    "fwhm",
    "low",
    "high",
    "matrix:",
    "curve:",
    "450",
    "0.5",
    "-1",
    "0",
    "1e999",
]


@given(
    st.lists(st.sampled_from([*WORDS, *'[]{},;:="\n\n\t ']), max_size=30).map("".join) | st.text(max_size=30)
)
@pytest.mark.parametrize("name", ["s.yaml", "s.csv", "nm.csv", "x.hdr"])
def test_any_text_is_read_or_refused_by_name(name, text):
    readers = {
        "s.yaml": load_sensor,
        "s.csv": load_sensor,
        "nm.csv": lambda p: with_wavelengths([Band()] * 2, p),
        "x.hdr": read_header,
    }
    Path(name).write_text(text, encoding="utf-8")
    try:
        readers[name](Path(name))
    except ClimbError as error:
        assert name in str(error)


@given(
    st.lists(
        st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=8).map(
            "x{}".format
        ),
        min_size=1,
        max_size=20,
    )
)
def test_no_band_name_can_break_a_header(names):
    Path("x.hdr").write_text(f"ENVI\nband names = {format_list(names)}\nbands = 3\n", encoding="utf-8")
    fields = read_header(Path("x.hdr")).fields
    assert list(fields) == ["band names", "bands"]
    assert len(split_list(fields["band names"], len(names))) == len(names)


@given(st.text("0123456789-, B", max_size=9))
def test_a_band_selection_is_in_range_or_refused(text):
    with contextlib.suppress(ClimbError):
        chosen = select_bands(text, ["B1", "B2", None], "x")
        assert chosen and len(set(chosen)) == len(chosen) and set(chosen) <= {0, 1, 2}


@pytest.mark.parametrize(
    "rows",
    ["name,low,high\nblue,450,520\nred,630,690\nTotal,1080,1210", "a,1,1,0,0\nb,0,0,1,1\nSUM,1,1,1,1"],
)
def test_a_row_of_totals_is_no_band(rows):
    Path("s.csv").write_text(rows)
    with pytest.raises(ClimbError, match=r"s\.csv, line \d: is a row of totals"):
        load_sensor("s.csv")
