"""From paths to an aligned pair. Every command reads through here, in four steps that run one way.

1. Paths to files, and each to a product: `products/readers/catalogue.py`.
2. Files to layers with roles: `products/listed.py`. A product's reader has done that for its own.
3. Layers to a coarse and a fine image: `sorting.py`.
4. Each image's files to one raster: `several_files.py`.
"""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import groupby, zip_longest
from pathlib import Path

import numpy as np

from climb_cli.errors import ClimbError, note, warn
from climb_cli.pipeline.inputs.known_operators import read_operators, sensor_srf, with_operators
from climb_cli.pipeline.inputs.masks import as_flags, masked
from climb_cli.pipeline.inputs.pair import RATIO_RANGE, Pair, align, require_nearby
from climb_cli.pipeline.inputs.several_files import mosaicked, refuse_forgotten_output, stack_files
from climb_cli.pipeline.inputs.sorting import coarse_and_fine
from climb_cli.pipeline.options import NO_SENSOR, Inputs, OptionError, PathLike, Reading
from climb_cli.products.listed import sort_listed
from climb_cli.products.locations import locate
from climb_cli.products.product import Product, Request, Shape
from climb_cli.products.readers.catalogue import OpenInput, find_inputs
from climb_cli.products.readers.plain import open_located
from climb_cli.raster.background import in_background
from climb_cli.raster.bands import find_band, select_bands
from climb_cli.raster.formats.paths import as_text
from climb_cli.raster.gdal_file import gdal_session
from climb_cli.raster.mosaic import around, pixel_ratio
from climb_cli.raster.reader import AS_STORED, FillRules, RasterFile, joined
from climb_cli.raster.source import Source, on_grid, subset
from climb_cli.raster.wavelength_file import with_wavelengths
from climb_cli.sensors.catalogue import load_sensor
from climb_cli.sensors.sensor import Sensor

_SAME_ASPECT = 0.1  # loose, since it need only tell a plain array's bands from its rows


class Opener(ExitStack):
    """Opens a run's inputs, closes them at its end, and remembers their files so that none is replaced."""

    def __init__(self) -> None:
        super().__init__()
        self.files: list[Path] = []
        self.enter_context(gdal_session())

    def raster(self, path: PathLike, rules: FillRules, wavelengths: PathLike | None = None) -> RasterFile:
        """Any one input as one image."""
        request = Request(rules=rules, spectral=not wavelengths)
        products = _opened(find_inputs([as_text(path)], request, self), request)
        if len(products) > 1 or products[0].name:  # a plain raster keeps all its bands
            products = sort_listed(products, request)
        self._keep(products)
        products = [product for product in products if not product.layer]
        _tell(products)
        return self._with_wavelengths(_one_image(products), wavelengths)

    def sensor(self, name: PathLike, bands: str | None) -> Sensor:
        sensor = load_sensor(name if isinstance(name, str) else Path(name))
        self.files += sensor.files
        return sensor.select(bands) if bands else sensor

    def masked(self, source: Source, masks: Sequence[PathLike], classes: Sequence[str] = ()) -> Source:
        return masked([source], self._masks(masks, classes))[0]

    def pair(self, inputs: Inputs) -> tuple[Pair, RasterFile]:
        """The aligned pair, and the HSI's file."""
        hsi_products, msi_products = self._products(inputs)
        hsi = self._with_wavelengths(_one_image(hsi_products), inputs.wavelengths)
        files = [part for product in msi_products for part in product.masked_parts()]
        refuse_forgotten_output(hsi, files)
        hsi = hsi.showing(around(hsi, files[0].grid))

        # Masks come first, so that nothing is learned from what lies under them.
        masks = self._masks(inputs.mask, inputs.mask_classes)
        images = masked([around(image, hsi.grid) for image in mosaicked(files)], masks, hsi.grid)
        if any(file.is_jpeg2000 for file in files) and not _share_files(hsi_products, msi_products):
            images = in_background(images, self)
        hsi_bands = chosen_bands(inputs.hsi_bands, hsi)
        msi_bands = _finer_bands(images, inputs.msi_bands, hsi)
        msi, groups = stack_files(_with_bands(images, msi_bands))
        if hsi.grid.transform is None and msi.grid.transform is None:
            warn(
                "no-georeferencing",
                f"{hsi.name} and {msi.name} have no georeferencing, and are placed by what they show.",
            )
        pair = align(subset(hsi, hsi_bands), msi, inputs.bounds)
        sources = [product.provenance("hsi") for product in hsi_products]
        sources += [product.provenance("msi") for product in msi_products]
        pair = replace(pair, sources=tuple(sources), msi_groups=groups)

        if inputs.operators:
            self.files.append(Path(inputs.operators))
            operators = read_operators(Path(inputs.operators))
            all_bands = (sum(len(image.bands) for image in images), len(hsi.bands))
            if "pm" in operators and operators["pm"].shape == all_bands:
                operators["pm"] = operators["pm"][np.ix_(msi_bands, hsi_bands)]
            pair = with_operators(pair, operators, str(inputs.operators))
        if sensor := self._sensor_of(pair, inputs, msi_products):
            usable = [replace(band, good=band.good and i in hsi_bands) for i, band in enumerate(hsi.bands)]
            srf = sensor_srf(sensor, usable, hsi.name)[:, hsi_bands]
            pair = replace(pair, srf=srf, srf_origin=sensor.name)
        return pair, hsi

    def _products(self, inputs: Inputs) -> tuple[list[Product], list[Product]]:
        """The HSI's, and the MSI's."""
        of_msi = Request(
            rules=fill_rules(inputs),
            all_bands=bool(inputs.msi_bands),
            user_masks=[as_text(path) for path in as_list(inputs.mask)],
            expect=_could_be_msi,
        )
        paths = [as_text(path) for path in (inputs.hsi, *as_list(inputs.msi))]
        open_first, *open_others = find_inputs(paths, of_msi, self)
        others = _opened(open_others, of_msi)  # before the HSI, as their shape tells a plain array's axes
        of_hsi = replace(
            of_msi,
            spectral=not inputs.wavelengths,
            all_bands=bool(inputs.hsi_bands),
            expect=partial(_could_be_hsi, others[-1].finest) if others else None,
        )
        try:
            first = open_first(of_hsi)
        except ClimbError as error:
            if len(paths) > 1 or others:
                raise
            raise OptionError(f"{error} No MSI file was given either.") from error
        products = sort_listed(
            [*first, *others], replace(of_msi, all_bands=of_hsi.all_bands or of_msi.all_bands)
        )
        self._keep(products)  # the layers that are left out are inputs too, and must not be replaced
        hsi, msi = coarse_and_fine(products, max(len(first), 1), of_hsi.all_bands, of_msi.all_bands)
        self._keep(msi)
        _tell([*hsi, *msi])
        return hsi, msi

    def _keep(self, products: Sequence[Product]) -> None:
        files = [file for product in products for part in product.parts for file in part.files]
        self.files[:] = dict.fromkeys([*self.files, *files])

    def _with_wavelengths(self, file: RasterFile, wavelengths: PathLike | None) -> RasterFile:
        if not wavelengths:
            return file
        self.files.append(Path(wavelengths))
        return file.relabelled(with_wavelengths(file.bands, Path(wavelengths)))

    def _masks(self, paths: Sequence[PathLike], classes: Sequence[str]) -> list[Source]:
        locations = [locate([as_text(path)], self)[0] for path in as_list(paths)]
        products = [open_located(location, Request(rules=AS_STORED), self) for location in locations]
        self._keep(products)
        layers = [product.image() for product in products]
        lists = [classes] if isinstance(classes, str) else classes
        return [as_flags(layer, chosen) for layer, chosen in zip_longest(layers, lists)]

    def _sensor_of(self, pair: Pair, inputs: Inputs, products: Sequence[Product]) -> Sensor | None:
        """The sensor whose bands are the MSI's, in order: the user's, or else the product's own."""
        if inputs.sensor == NO_SENSOR:
            return None
        if not inputs.sensor:
            return _own_sensor(pair, products) if pair.srf is None else None
        if pair.srf is not None:
            raise ClimbError(
                f"{inputs.operators}: holds pm, and --sensor gives a response too. Leave out one of them."
            )
        sensor, msi = self.sensor(inputs.sensor, inputs.sensor_bands), pair.msi
        in_order = inputs.sensor_bands and len(sensor.bands) == len(msi.bands) and not _named(msi, sensor)
        return sensor if in_order else sensor.matching(msi.bands, msi.name)


def as_list(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def fill_rules(reading: Reading) -> FillRules:
    return FillRules(tuple(reading.src_nodata), reading.keep_zeros, product_masks=reading.product_masks)


def chosen_bands(selection: str | None, *sources: Source) -> list[int]:
    """Positions among the bands of all the sources."""
    bands = [band for source in sources for band in source.bands]
    if not selection:
        return list(range(len(bands)))
    names, wavelengths = [band.name for band in bands], [band.wavelength for band in bands]
    return select_bands(selection, names, sources[0].name, wavelengths)


def _opened(inputs: Sequence[OpenInput], request: Request) -> list[Product]:
    products = []
    for number, open_input in enumerate(inputs, 1):
        try:
            products += open_input(request)
        except ClimbError as error:
            if products and number == len(inputs) and isinstance(error.__cause__, FileNotFoundError):
                raise ClimbError(f"{error} If it is meant as the output, put -o before it.") from error
            raise
    return products


def _tell(products: Sequence[Product]) -> None:
    """One note for each product, and one for all the band files that the same metadata describes."""
    described = set()
    for product in products:
        if product.listed and product.name and product.band_count == 1:
            if (product.name, product.acquired) in described:
                continue
            described.add((product.name, product.acquired))
        if (
            product.name
            or product.left_out
            or (product.masks and product.band_count > 1)
            or product.every_band
        ):
            note(f"{product.path}: read as {product.summary()}.")


def _share_files(hsi: Sequence[Product], msi: Sequence[Product]) -> bool:
    """Whether one open file serves both images: a product with its own pan band, or a mask."""
    hsi_names, msi_names = (
        {name for product in image for name in (product.path, *(mask.flags.name for mask in product.masks))}
        for image in (hsi, msi)
    )
    return bool(hsi_names & msi_names)


def _one_image(products: Sequence[Product]) -> RasterFile:
    first, *others = mosaicked([product.image() for product in products])
    return joined([first, *(other.showing(on_grid(other, first.grid)) for other in others)])


def _could_be_msi(shape: Shape) -> bool:
    return shape.bands < min(shape.rows, shape.columns)


def _could_be_hsi(msi: Source, shape: Shape) -> int:
    """2 if it is coarser than the MSI and has its aspect, 1 if it is only coarser, and else 0."""
    down, across = msi.grid.height / shape.rows, msi.grid.width / shape.columns
    if min(down, across) < RATIO_RANGE[0]:
        return 0
    return 2 if abs(down / across - 1) < _SAME_ASPECT else 1


def _own_sensor(pair: Pair, products: Sequence[Product]) -> Sensor | None:
    """The products' response, if it is the same in all, and can be built for this HSI."""
    sensors = [product.sensor for product in products if product.sensor]
    if len(sensors) < len(products) or len({sensor.name for sensor in sensors}) > 1:
        return None
    curves = {band.name: band for sensor in sensors for band in sensor.bands}
    sensor = replace(sensors[0], bands=tuple(curves[band.name or ""] for band in pair.msi.bands))
    wavelengths = [band.wavelength for band in pair.hsi.bands if band.good]
    if not (wavelengths and all(wavelengths) and sensor.matrix(pair.hsi.bands, pair.hsi.name).any()):
        return None
    return sensor


def _named(msi: Source, sensor: Sensor) -> bool:
    return all(find_band(band.name, sensor.names) is not None for band in msi.bands)


def _finer_bands(files: Sequence[Source], selection: str | None, hsi: Source) -> list[int]:
    """Positions, among all the files' bands, of the chosen ones that have detail to add."""
    places = [(file, index) for file in files for index in range(len(file.bands))]
    chosen = chosen_bands(selection, *files)
    fine = [i for i in chosen if _finer(places[i][0], hsi)]
    if fine and len(fine) < len(chosen):
        left_out = _listed([places[i] for i in chosen if i not in fine], {places[i][0].name for i in fine})
        warn("coarse-band", f"{left_out}: no finer than {hsi.name}, and left out.")
        chosen = fine
    return chosen


def _with_bands(files: Sequence[Source], chosen: Sequence[int]) -> list[Source]:
    places = [(file, index) for file in files for index in range(len(file.bands))]
    runs = groupby((places[i] for i in chosen), lambda place: place[0])
    return [subset(file, [index for _, index in run]) for file, run in runs]


def _listed(bands: Sequence[tuple[Source, int]], in_use: set[str]) -> str:
    """By their files' names; and by their own, where the file is a product whose other bands are in use."""
    names: dict[str, list[str]] = {}
    for file, index in bands:
        names.setdefault(file.name, []).append(str(file.bands[index].name))
    return ", ".join(f"{file} ({', '.join(own)})" if file in in_use else file for file, own in names.items())


def _finer(file: Source, hsi: Source) -> bool:
    if file.grid.transform is not None and hsi.grid.transform is not None:
        require_nearby(file, hsi)
    return pixel_ratio(hsi.grid, file.grid) >= RATIO_RANGE[0]
