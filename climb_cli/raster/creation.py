"""Creation options (--co), tried on a tiny raster before the real work."""

import logging
from collections.abc import Mapping
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import rasterio.shutil
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from climb_cli.errors import ClimbError

# These would leave part of the result in side files, or blocks that cannot be checked.
_MANAGED = {"SUFFIX", "SPARSE_OK", "PROFILE", "TFW", "STREAMABLE_OUTPUT", "COPY_SRC_MDD"}


def check_creation_options(driver: str, options: Mapping[str, str], dtype: str, path: Path) -> None:
    """GDAL only logs an option that it does not know, and writes the file without it."""
    if not options:
        return
    if managed := sorted(_MANAGED & set(options)):
        raise ClimbError(f"{path}: the creation option {managed[0]} cannot be changed. Leave it out.")
    log, heard = logging.getLogger("rasterio"), BufferingHandler(100)
    heard.setLevel(logging.WARNING)
    log.addHandler(heard)
    try:
        with MemoryFile() as plain, MemoryFile() as trial:
            with plain.open("GTiff", 16, 16, 5, transform=Affine.scale(2, -2), dtype=dtype) as dataset:
                dataset.write(np.ones((5, 16, 16), dtype))
            defaults = {"TILED": "YES", "INTERLEAVE": "BAND"} if driver == "GTiff" else {}
            rasterio.shutil.copy(plain.name, trial.name, driver=driver, **{**defaults, **options})
        faults = [record.getMessage() for record in heard.buffer]
    except (RasterioError, CPLE_BaseError) as error:
        faults = [str(error)]
    finally:
        log.removeHandler(heard)
    if faults:
        raise ClimbError(
            f"{path}: GDAL rejects the creation options ({faults[0]}). "
            f"See the {driver} driver's page for valid ones."
        )
