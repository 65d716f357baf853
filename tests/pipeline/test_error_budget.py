"""From the tiles' evidence to the ends of the verdict's range."""

import numpy as np
import pytest

from climb_cli.pipeline.scoring.evidence import Evidence
from climb_cli.pipeline.scoring.verdict import weigh


def budget(error, departure=0.0, along=0.0, **limits):
    """Of one pixel with a signal of 10,000, which resampling misses by 100."""
    causes = np.array([error, 0, 0, 0])
    evidence = Evidence(None, None, 1, 0, 1, 1e4, 100.0, 0.0, causes, departure, 100.0, along)
    return weigh(evidence, np.ones(3), **limits)


def width(one):
    return one.rsnr(one.least) - one.rsnr(one.most)


def test_the_range_is_lopsided_and_wider_where_the_gain_is_large():
    large, small = budget(1), budget(95)
    assert large.most / large.expected > large.expected / large.least > 1
    assert width(large) > width(small)


def test_no_sound_fusion_is_put_below_resampling():
    assert budget(500).expected == pytest.approx(100)


def test_a_gain_that_was_measured_bounds_the_claim():
    assert budget(1, most_gain=10).expected == pytest.approx(10)
    assert budget(50, most_gain=10).expected == pytest.approx(50)


def test_lost_detail_is_error_for_sure_and_other_departures_may_be_truth():
    assert budget(25, departure=25, along=-50).certain == pytest.approx(25)
    assert budget(25, departure=25).certain == 0


def test_a_misfit_to_the_hsi_is_error_for_sure():
    assert budget(1, misfit=40).least == pytest.approx(40)
