"""Spectral libraries: reading them from CSV, ENVI or arrays, and resampling them to the HSI's bands."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, note, warn
from climb_cli.raster.bands import Band
from climb_cli.raster.formats import envi
from climb_cli.text.decoding import excerpt, to_number
from climb_cli.text.table import Table, read_records, read_table
from climb_cli.text.units import unit_factor

MOST_BYTES = 64_000_000  # a thousand spectra of a field spectrometer, as text
MOST_MATERIALS = 100  # each is a band of the output, and no scene tells more apart
ENVI_SUFFIXES = (".sli", ".esl", ".lib", ".slb", ".hdr")
ENVI_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
OWN_COLUMNS = ["band", "name", "wavelength_nm"]  # the first of spectra.csv
NO_VALUE = re.compile(r"|-+|\+?-?nan|#?n/?a|null|none", re.IGNORECASE)
WAVELENGTH_HEADING = r"^wave ?length"  # without one, the wavelengths are in the first column
NO_SPECTRUM = re.compile(r"band|(fwhm|band ?width|bbl)\b.*", re.IGNORECASE)  # columns that describe the bands
FILL_VALUES, HUGE = (-999, -9999, -32767, -32768), 1e30  # the USGS marks a deleted channel by -1.23e34
UNIT_STEP = 50  # times. Spectra whose peaks lie this far apart, with none between, are in different units
GAP_STEPS = 4  # a step in wavelength this many times its neighbours is a gap
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
RESPONSE_SIGMAS = np.linspace(-2.5, 2.5, 21)  # where a band's Gaussian response is sampled


@dataclass(frozen=True)
class Library:
    origin: str  # for messages
    names: list[str]  # each spectrum's material
    spectra: Array  # (samples, spectra), NaN in gaps
    wavelengths: Array | None  # (samples,), in nm. None if the samples are the HSI's bands
    files: Sequence[Path] = ()
    # Whether the values are in an HSI's stored units, as in spectra.csv, and so lack its scale and offset.
    stored: bool = False

    @property
    def materials(self) -> list[str]:
        """In the order in which they first appear."""
        return list(dict.fromkeys(self.names))

    def on_bands(self, bands: Sequence[Band], hsi_name: str) -> Array:
        """(bands, spectra) in physical values of any one unit, and NaN where the library has none."""
        known = [index for index, band in enumerate(bands) if band.wavelength]
        if self.wavelengths is not None and known:
            values = np.full((len(bands), len(self.names)), np.nan)
            centres = np.array([bands[index].wavelength for index in known])
            widths = _widths(centres, [bands[index].fwhm for index in known])
            for number, spectrum in enumerate(self.spectra.T):
                values[known, number] = _resampled(self.wavelengths, spectrum, centres, widths)
        elif len(self.spectra) == len(bands):
            note(f"{self.origin}: without wavelengths on both sides, its values are taken band by band.")
            values = self.spectra
        else:
            lacking = f"{hsi_name} has no wavelengths" if not known else "it has no wavelengths"
            advice = "Give --wavelengths" if not known else "Give wavelengths"
            raise ClimbError(
                f"{self.origin}: has {len(self.spectra)} values per spectrum for {len(bands)} bands, and "
                f"{lacking} to resample by. {advice}, or one value for each band."
            )
        if self.stored:
            values = values * [[band.scale] for band in bands] + [[band.offset] for band in bands]
        return values


def read_library(source: Path | Mapping[str, Any], class_field: str | None = None) -> Library:
    """An ENVI spectral library, a CSV, or a mapping from names to (bands,) or (spectra, bands) arrays."""
    if isinstance(source, Mapping):
        library = _from_arrays(source)
    elif source.suffix.lower() in ENVI_SUFFIXES:
        return _checked(_from_envi(source, class_field))
    else:
        library = _from_csv(source)
    if class_field is not None:
        raise ClimbError(
            f"{library.origin}: is no ENVI spectral library, so --class-field has no table to read. "
            "Leave the option out, and give the spectra of one material the same name."
        )
    return _checked(library)


def column_stem(name: str) -> str:
    """What precedes _mean and _spread in spectra.csv: the name, but material_1 for "material 1"."""
    return re.sub(r"^material (\d+)$", r"material_\1", name)


def _from_arrays(arrays: Mapping[str, Any]) -> Library:
    try:
        groups = {str(name): np.atleast_2d(np.asarray(values, float)) for name, values in arrays.items()}
        spectra = np.vstack(list(groups.values())).T
        if spectra.ndim != 2 or not all(group.size for group in groups.values()):
            raise ValueError("an array is empty, or has over two axes")
    except (TypeError, ValueError) as error:
        raise ClimbError(
            f"endmembers: are no spectra ({error}). Map each name to a (bands,) or (spectra, bands) array."
        ) from error
    return Library("endmembers", [name for name, group in groups.items() for _ in group], spectra, None)


def _from_csv(path: Path) -> Library:
    table = read_table(path, MOST_BYTES, may_be_empty=OWN_COLUMNS)
    headings = table.header or []
    if headings[:1] == OWN_COLUMNS[:1] and any(heading.endswith("_mean") for heading in headings):
        return _from_own_csv(table, headings)
    axis = table.find(WAVELENGTH_HEADING) or 0
    columns = [
        index
        for index, heading in enumerate(headings)
        if index != axis and (heading or index) and not NO_SPECTRUM.fullmatch(heading)  # pandas adds a column
    ]
    if not columns:
        raise ClimbError(
            f"{path}: has no named spectra. Start it with a heading row such as 'wavelength,grass,soil', "
            "with no # before it. Give the wavelengths in the first column, and a spectrum in each other one."
        )
    spectra = np.column_stack([_values(table, column) for column in columns])
    wavelengths = _in_nanometres(np.array(table.numbers(axis)), headings[axis], path)
    return Library(str(path), [headings[column] for column in columns], spectra, wavelengths, [path])


def _from_own_csv(table: Table, headings: list[str]) -> Library:
    columns = [index for index, heading in enumerate(headings) if heading.endswith("_mean")]
    stems = [re.sub(r"^'(?=\s*[=+@-])", "", headings[column].removesuffix("_mean")) for column in columns]
    names = [re.sub(r"^material_(\d+)$", r"material \1", stem) for stem in stems]
    spectra, wavelengths = np.column_stack([_values(table, column) for column in columns]), None
    if OWN_COLUMNS[2] in headings:
        wavelengths = _values(table, headings.index(OWN_COLUMNS[2]))
        spectra, wavelengths = spectra[np.isfinite(wavelengths)], wavelengths[np.isfinite(wavelengths)]
    return Library(str(table.path), names, spectra, wavelengths, [table.path], stored=True)


def _values(table: Table, column: int) -> Array:
    """NaN for a cell that is empty, or says that it has no value."""
    rows = [
        (line, [""] * len(cells) if NO_VALUE.fullmatch(cells[column]) else cells)
        for line, cells in table.rows
    ]
    return np.array(replace(table, rows=rows).numbers(column, blank=np.nan))


def _from_envi(path: Path, class_field: str | None) -> Library:
    if not path.is_file():
        raise ClimbError(f"{path}: is no file. Check the path.")
    if path.suffix.lower() == ".hdr":
        beside = envi.data_files_beside(path, ("", *ENVI_SUFFIXES[:-1]))
        if len(beside) != 1:
            raise ClimbError(f"{path}: has no single library beside it. Give the path of the .sli file.")
        path = beside[0]
    if (header := envi.header_beside(path)) is None:
        raise ClimbError(f"{path}: has no ENVI header beside it. Put {path.stem}.hdr in the same folder.")
    spectra = _envi_values(header, path)

    def listed(key: str, count: int) -> list[str]:
        items = envi.split_list(header.fields[key], count) if key in header.fields else []
        if items and len(items) != count:
            raise ClimbError(
                f"{header.path}: '{key}' has {len(items)} items, not {count}. Correct the header."
            )
        return items

    def numbers(key: str) -> Array:
        values = [to_number(item) for item in listed(key, len(spectra))]
        if None in values:
            raise ClimbError(f"{header.path}: '{key}' has an item that is no number. Correct the header.")
        return np.array(values, float)

    spectra[np.flatnonzero(numbers("bbl") == 0)] = np.nan
    if (ignored := to_number(header.fields.get("data ignore value", ""))) is not None:
        spectra[np.isclose(spectra, ignored, 1e-6, 0)] = np.nan
    centres, unit = numbers("wavelength"), header.fields.get("wavelength units")
    wavelengths = _in_nanometres(centres, unit, header.path) if len(centres) else None
    count, files = spectra.shape[1], [path, header.path]
    names = listed("spectra names", count) or [f"spectrum {number + 1}" for number in range(count)]
    if class_field is not None:
        files.append(path.with_suffix(".csv"))
        names = _classes(files[-1], class_field, names)
    return Library(str(path), names, spectra, wavelengths, files)


def _envi_values(header: envi.Header, path: Path) -> Array:
    """(samples, spectra)."""
    samples, count, kind = (header.integer(key) for key in ("samples", "lines", "data type"))
    if header.integer("bands", 1) != 1 or kind not in ENVI_TYPES:
        raise ClimbError(
            f"{header.path}: describes no spectral library, which has one band of real numbers. "
            "Give an ENVI spectral library, or a CSV."
        )
    dtype = np.dtype((">" if header.integer("byte order", 0) else "<") + ENVI_TYPES[kind])
    offset = header.integer("header offset", 0)
    if (size := path.stat().st_size) != (expected := offset + samples * count * dtype.itemsize) or not size:
        raise ClimbError(
            f"{path}: holds {size:,} bytes, and {header.path.name} describes {expected:,}. "
            "Copy it again, or correct the header."
        )
    return np.fromfile(path, dtype, offset=offset).reshape(count, samples).T.astype(float)


def _classes(path: Path, field: str, names: list[str]) -> list[str]:
    """Each spectrum's class, from the table that EnMAP-Box keeps beside a library."""
    if not path.is_file():
        raise ClimbError(f"{path}: is missing, and --class-field reads it. Put it beside the library.")
    headings, *rows = read_records(path)
    folded = [heading.casefold() for heading in headings]
    if field.casefold() not in folded:
        raise ClimbError(
            f"{path}: has no column {excerpt(field)}. Give --class-field one of: "
            f"{', '.join(map(excerpt, headings[:20]))}."
        )
    if len(rows) != len(names):
        raise ClimbError(
            f"{path}: has {len(rows)} rows for {len(names)} spectra. Give each spectrum one row."
        )
    if "spectra names" in folded:  # a spreadsheet may have sorted the rows
        listed = [_plain(row[folded.index("spectra names")]) for row in rows]
        wanted = [_plain(name) for name in names]
        if missing := [name for name in wanted if listed.count(name) != wanted.count(name)]:
            raise ClimbError(
                f"{path}: its 'spectra names' are not the library's, which has {excerpt(missing[0])}. "
                "Correct them, or remove that column to match the rows by their order."
            )
        ranks = np.argsort(np.argsort(wanted, kind="stable"))
        rows = [rows[index] for index in np.argsort(listed, kind="stable")[ranks]]
    column = headings.index(field) if field in headings else folded.index(field.casefold())
    if unnamed := [name for name, row in zip(names, rows, strict=True) if not row[column]]:
        raise ClimbError(
            f"{path}: {excerpt(unnamed[0])} has no {excerpt(field)}. Give each spectrum a class."
        )
    return [row[column] for row in rows]


def _plain(name: str) -> str:
    """Without the marks that an ENVI header cannot hold."""
    return re.sub(r"[\W_]+", "", name.casefold())


def _in_nanometres(values: Array, unit: str | None, where: Path) -> Array:
    return values * unit_factor(values, unit, where)[0]


def _checked(library: Library) -> Library:
    """With fill values as gaps. A sample at which all of several spectra are zero is a gap too."""
    origin, spectra = library.origin, library.spectra
    spectra = np.where(np.isin(spectra, FILL_VALUES) | ~(np.abs(spectra) < HUGE), np.nan, spectra)
    spectra[~np.nan_to_num(spectra).any(1)] = np.nan
    if not all(name.strip() for name in library.names):
        raise ClimbError(f"{origin}: a spectrum has no name. Name each one after its material.")
    peaks = np.nan_to_num(spectra).max(0, initial=0)
    if not peaks.all():
        raise ClimbError(
            f"{origin}: {excerpt(library.names[peaks.argmin()])} has no value above zero. "
            "Remove it: shade needs no spectrum."
        )
    if len(library.materials) > MOST_MATERIALS:
        raise ClimbError(
            f"{origin}: names {len(library.materials)} materials, and at most {MOST_MATERIALS} are unmixed. "
            "Keep those that the scene may hold, or group them by one name or by --class-field."
        )
    order = np.argsort(peaks)
    for darker in np.flatnonzero(peaks[order[1:]] > UNIT_STEP * peaks[order[:-1]])[:1]:
        low, high = order[darker], order[darker + 1]
        warn(
            "library-units",
            f"{origin}: {excerpt(library.names[low])} peaks at {peaks[low]:.3g}, and "
            f"{excerpt(library.names[high])} at {peaks[high]:.3g}. If their units differ, the abundances are "
            "wrong: give all spectra in one unit.",
        )
    return replace(library, spectra=spectra)


def _widths(centres: Array, stated: Sequence[float | None]) -> Array:
    """Each band's FWHM. Where none is stated, it is the distance to the nearest other band."""
    distances = np.abs(centres[:, None] - centres)
    nearest = np.where(distances > 0, distances, np.inf).min(1)
    usual = np.minimum(nearest, np.median(nearest)) if np.isfinite(nearest).all() else np.zeros(len(centres))
    return np.array([width or spacing for width, spacing in zip(stated, usual, strict=True)])


def _resampled(wavelengths: Array, spectrum: Array, centres: Array, widths: Array) -> Array:
    """One spectrum at the bands' `centres`, and NaN beyond its ends and in its gaps.

    Where it is sampled finely, it is averaged over each band's Gaussian response. Elsewhere it is about as
    blurred as the band already, and is interpolated.
    """
    samples, positions = np.unique(wavelengths, return_inverse=True)
    present = np.isfinite(spectrum)
    counts = np.bincount(positions, present)
    values = np.bincount(positions, np.where(present, spectrum, 0))[counts > 0] / counts[counts > 0]
    known, steps = samples[counts > 0], np.diff(samples)
    if len(known) < 2:
        return np.full(len(centres), np.nan)
    neighbours = np.pad(steps, 1, "reflect")
    usual_steps = np.maximum(neighbours[:-2], neighbours[2:])
    is_gap = (steps > GAP_STEPS * usual_steps) | (counts[:-1] == 0) | (counts[1:] == 0)

    interval = np.clip(np.searchsorted(samples, centres) - 1, 0, len(steps) - 1)
    spacing = np.minimum(steps, usual_steps)[interval]
    bridged = (samples[0] <= centres) & (centres <= samples[-1]) & ~is_gap[interval]
    beside_a_sample = np.abs(centres[:, None] - known).min(1) <= np.minimum(spacing, widths) / 2 + 1e-3
    sigmas = np.where(spacing < widths / 2, widths / FWHM_PER_SIGMA, 0)
    response = np.exp(-(RESPONSE_SIGMAS**2) / 2)
    averaged = np.interp(centres[:, None] + sigmas[:, None] * RESPONSE_SIGMAS, known, values) @ response
    return np.where(bridged | beside_a_sample, averaged / response.sum(), np.nan)
