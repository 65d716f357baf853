"""Pages to test: a fusion's own, and one with every optional part of a report and a preview."""

from unittest import mock

import numpy as np

from climb_cli import Inputs, Outputs, fuse_files
from climb_cli.report import page

LONG_PATH = "/data/" + "S2B_MSIL2A_20240501T100031_N0510_R122_T33UUU" * 3 + ".SAFE"
VERDICT = {
    "rsnr_low": 26.0,
    "rsnr_high": 31.0,
    "gain_over_resampling": 7.6,
    "grade": "good",
    "range_unit": "nm",
    "well_supported": [[420.4, 1299.6], [1500, 1750]],
    "poorly_supported": [[1950, 2400]],
    "rsnr_low_without_junk": 26.0,
    "rsnr_high_without_junk": 31.0,
    "versus_resampling": "better",
    "loss_to_default": 0.0,
    "days_apart": 12,
    "far_apart": False,
}
SOURCES = [
    {
        "role": role,
        "path": path,
        "product": product,
        "acquired": acquired,
        "bands": bands,
        "masks": masks,
        "pixel_size": size,
        "crs": "EPSG:32633",
    }
    for role, path, product, acquired, bands, masks, size in [
        ("hsi", "hsi.tif", "EnMAP L2A", "2024-05-13T10:41:07Z", 45, [], 40.0),
        ("msi", LONG_PATH, "Sentinel-2B L2A", "2024-05-01", 4, ["cloud", "shadow"], 10.0),
        ("msi", LONG_PATH, "Sentinel-2B L2A", "2024-05-01", 2, ["cloud"], 20.0),
    ]
]
ESTIMATED = {
    "displacement": {"rms": 0.21, "largest": 0.48},
    "junk_bands": [1, 2, 3, 30],
    "corrections": [{"kind": "stripes", "summary": "Stripes were taken out of 12 columns of the HSI."}],
}


def fuse_for_page(hsi, msi, **outputs):
    """What `write_page` is given in a fusion: the report, the preview and the materials."""
    with mock.patch.object(page, "write_page", side_effect=lambda path, *_: path.touch()) as write_page:
        fuse_files(Inputs(hsi, msi), Outputs(html="unused.html", overwrite=True, **outputs))
    return write_page.call_args.args[2:]


def with_every_part(report, preview, **verdict):
    """A copy of the report, with all that it may hold. The preview gains its layers in place."""
    layers = preview.whole.layers
    expected = layers["quality"][0]
    rows, columns = np.indices(expected.shape) / len(expected)
    layers["displacement"] = np.stack([0.4 * columns, 0.3 - 0.5 * rows]) + 0 * expected
    layers["quality"] = np.stack([expected, (rows < 0.25) + 0 * expected, (columns > 0.9) + 0 * expected])
    return report | {
        "verdict": VERDICT | verdict,
        "sources": SOURCES,
        "estimated": report["estimated"] | ESTIMATED,
    }
