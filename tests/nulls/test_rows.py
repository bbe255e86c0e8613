"""Where the null tests take their rows to lie."""

import numpy as np
import pytest

from pixiefw.api import Mission
from pixiefw.nulls.rows import Visits


@pytest.mark.parametrize("start_year", [None, 2031.2])
def test_the_mask_meets_each_ring_at_its_true_longitude(start_year):
    mission, scans = Mission(start_year=start_year), np.array([0, 1, 855, 1711, 1712])
    found = (Visits.of(mission, scans).meridian + 0.5) * 2 * np.pi / mission.scans_per_orbit
    true = np.array([mission.plan(int(scan)).longitude_rad for scan in scans])
    np.testing.assert_allclose(found, np.r_[true, true + np.pi] % (2 * np.pi))
