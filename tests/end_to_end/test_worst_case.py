"""Random pairs with nothing wrong: none is refused, corrected, worse than resampled, or oversold."""

import numpy as np
import pytest
from scenes import EDGES, NM, bands_last, blur, box_response, landscape
from scipy import ndimage

import climb_cli

MSI_BANDS = ([(450, 700)], EDGES[:3], EDGES[:4], EDGES)


def band_rsnr(truth, cube):
    return np.mean(10 * np.log10((truth**2).sum((1, 2)) / ((truth - cube) ** 2).sum((1, 2))))


@pytest.mark.parametrize("seed", range(20))
def test_a_random_pair(seed):
    rng = np.random.default_rng(seed)
    ground, ratio, count = landscape(72, 72, seed), rng.choice([2, 3, 4, 6]), rng.choice([1, 2, 4, 9, 20, 45])
    bands = ((np.arange(count) + rng.random()) * len(NM) / count).astype(int)
    truth = (
        ground[bands]
        * 10 ** rng.uniform(-5, 1)
        * np.geomspace(1, rng.choice([1, 0.03]), count)[:, None, None]
    )
    psf = blur(72, ratio, rng.uniform(0.8, 1.5))
    hsi, msi = (
        image
        + rng.standard_normal(image.shape) * image.mean((1, 2), keepdims=True) * 10 ** -rng.uniform(1.5, 2.7)
        for image in (psf @ truth @ psf.T, np.tensordot(box_response(NM, MSI_BANDS[seed % 4]), ground, 1))
    )

    result = climb_cli.fuse(bands_last(hsi), bands_last(msi))
    cube, verdict = result.cube.transpose(2, 0, 1).astype(float), result.report["verdict"]
    cubic = ndimage.zoom(hsi, (1, ratio, ratio), grid_mode=True, mode="reflect")
    gain = band_rsnr(truth, cube) - band_rsnr(truth, cubic)
    assert not result.report["estimated"]["corrections"]
    assert gain > {"good": 1.5, "fair": 0, "poor": -0.3}[verdict["grade"]]
    assert 10 * np.log10((truth**2).sum() / ((truth - cube) ** 2).sum()) > verdict["rsnr_low"] - 1.5
