import numpy as np
from hypothesis import given, settings
from pixiefw.testing import added_w, conformance, observe, strategies, tiny_config

from pixiefw_crosstalk.effect import Crosstalk

test_conformance = conformance(Crosstalk)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(strategies.plugins(Crosstalk), strategies.skies())
def test_only_ly_changes_and_by_a_share_of_lx(effect, sky):
    expected_w = np.zeros_like(clean_w := observe(tiny_config(source=sky)).power_w)
    expected_w[1] = effect.fraction * clean_w[0]
    found_w = added_w(tiny_config(source=sky, effects=[effect]))
    np.testing.assert_allclose(found_w, expected_w, atol=1e-24)
