"""`degrade` and `estimate_ranks` on arrays, held against their commands."""

import numpy as np
import pytest
from scenes import NM, bands_last, box_response, grid, landscape, observe, read, rsnr, write

from climb_cli import ClimbError, degrade, estimate_ranks
from climb_cli.pipeline.fusion import paper_parameters


@pytest.mark.parametrize("protocol", ["physical", "paper"])
def test_degrade_gives_the_commands_pixels_and_operators(climb, codes, protocol):
    truth = landscape(300, 42).astype(np.float32)
    truth[:, 20:30, :9] = truth[7] = np.nan
    options = {"ratio": 4, "sensor": "landsat", "blur": 1.2, "snr": 30, "seed": 5, "protocol": protocol}
    flags = [part for name, value in options.items() for part in (f"--{name}", value)]
    files = ("--hsi", "hsi.tif", "--msi", "msi.tif", "--save-operators", "operators.npz")
    report = climb.json("degrade", write("truth.tif", truth, grid(), NM), *files, *flags)

    made = degrade(bands_last(truth), wavelengths=NM / 1000, **options)
    for name in ("hsi", "msi"):
        assert np.allclose(getattr(made, name), bands_last(read(f"{name}.tif")), atol=0.01, equal_nan=True)
        assert made.report[name]["noise"] == pytest.approx(report[name]["noise"])
    with np.load("operators.npz") as operators:
        assert all(np.allclose(getattr(made, key), operators[key]) for key in ("p1", "p2", "pm"))
    assert "cropped" in codes(made.report)


def test_degrade_takes_a_matrix_in_place_of_a_sensor():
    pair = observe(landscape(48, 48), snr=200)
    made = degrade(bands_last(pair.truth), ratio=4, pm=3 * box_response())
    assert rsnr(bands_last(pair.hsi), made.hsi) > 90
    assert rsnr(bands_last(pair.msi), made.msi) > 90


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        ({}, "either sensor or pm"),
        ({"sensor": "landsat", "pm": box_response()}, "either sensor or pm"),
        ({"sensor": "landsat"}, "no wavelengths"),
        ({"sensor": "landsat", "wavelengths": NM[1:]}, "each of the 45 bands"),
        ({"sensor": "landsat", "wavelengths": NM * np.nan}, "finite number"),
        ({"sensor": "lundsat", "wavelengths": NM}, "known sensor"),
        ({"pm": box_response().T}, r"\(MSI bands, 45\)"),
        ({"pm": -box_response()}, "sums to 0 or less"),
        ({"pm": box_response(), "sensor_bands": "B1"}, "Give sensor"),
        ({"pm": box_response(), "protocol": "wald"}, "Choose from"),
        ({"pm": box_response(), "seed": -1}, "0 or more"),
        ({"pm": box_response(), "ratio": 30}, "too small"),
    ],
)
def test_degrade_refuses_bad_requests(arguments, saying):
    with pytest.raises(ClimbError, match=saying):
        degrade(bands_last(landscape(48, 48)), **{"ratio": 4, **arguments})


def test_estimate_ranks_gives_the_commands_advice(climb, monkeypatch):
    monkeypatch.setattr(paper_parameters, "TRIAL_SWEEPS", 2)
    pair = observe(landscape(48, 48))
    np.savez("known.npz", **pair.operators)
    report = climb.json("estimate-ranks", *pair.write(), "--operators", "known.npz")
    advice = estimate_ranks(bands_last(pair.hsi), bands_last(pair.msi), **pair.operators)
    assert advice["sizes"] == report["sizes"]
    for name, recipe in report["recipes"].items():
        assert advice["recipes"][name]["options"] == recipe["options"]
