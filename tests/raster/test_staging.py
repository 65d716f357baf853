"""An output is blamed only for the errors of writing it."""

import errno
from pathlib import Path

import pytest

from climb_cli.raster.staging import Staging


@pytest.mark.parametrize(
    "error",
    [OSError(errno.EIO, "Input/output error", "hsi.tif"), ConnectionResetError(errno.ECONNRESET, "Reset")],
)
def test_an_error_from_elsewhere_is_passed_on_and_leaves_no_file(error):
    with pytest.raises(OSError) as raised, Staging([], False) as staging:
        staging.claim(Path("fused.tif"))
        staging.stage(Path("fused.tif")).touch()
        raise error
    assert raised.value is error and not list(Path().iterdir())
