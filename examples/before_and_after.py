"""Draw rasters side by side in false colour: python before_and_after.py OUT.png TITLE=FILE ..."""

import sys

import numpy as np
import rasterio
from matplotlib.figure import Figure

FALSE_COLOUR_NM = (1650, 830, 660)


def false_colour(path: str) -> np.ndarray:
    """(rows, columns, 3)."""
    with rasterio.open(path) as file:
        wavelengths = np.array([float(file.tags(band)["wavelength"]) for band in file.indexes])
        return np.dstack([file.read(int(np.abs(wavelengths - nm).argmin()) + 1) for nm in FALSE_COLOUR_NM])


images = {title: false_colour(path) for title, path in (item.split("=", 1) for item in sys.argv[2:])}
low, high = np.quantile(list(images.values())[-1], (0.01, 0.99), axis=(0, 1))
figure = Figure((2.9 * len(images), 3.3), layout="constrained")
for panel, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
    panel.imshow(np.clip((image - low) / (high - low), 0, 1), interpolation="nearest")
    panel.set_title(title)
    panel.set_axis_off()
figure.savefig(sys.argv[1], dpi=100)
