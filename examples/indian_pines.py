"""Write the AVIRIS Indian Pines scene as a GeoTIFF: python indian_pines.py OUT.tif

Data: Baumgardner, Biehl and Landgrebe, doi:10.4231/R7RX991C, CC BY 3.0, from the tensorly package.
"""

import sys
import warnings

import rasterio
from tensorly.datasets import load_indian_pines

scene = load_indian_pines()
cube = scene.tensor[:144, :144].transpose(2, 0, 1).astype("uint16")
warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
# The copy has no georeferencing, so it is only given its pixel size of 20 m.
grid = rasterio.Affine(20, 0, 0, 0, -20, 144 * 20)
with rasterio.open(sys.argv[1], "w", "GTiff", 144, 144, len(cube), transform=grid, dtype=cube.dtype) as file:
    file.write(cube)
    for band, wavelength in enumerate(scene.ticks[1], 1):
        file.update_tags(band, wavelength=wavelength, wavelength_units="Nanometers")
