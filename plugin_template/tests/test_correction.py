import pixiefw
from pixiefw.testing import conformance, tiny_config

from pixiefw_crosstalk.correction import CrosstalkFit
from pixiefw_crosstalk.effect import Crosstalk

test_conformance = conformance(CrosstalkFit)


def test_the_leak_is_found_in_noise():
    config = tiny_config(
        mission={"scans": 12},
        instrument={"efficiency": {"Lx": 0.9, "Ly": 0.6}},
        effects=[Crosstalk(fraction=0.02), {"type": "white_noise"}],
        transforms=[CrosstalkFit()],
    )
    fit = pixiefw.run(config)["fits/crosstalk_fit"]
    assert abs(fit.fraction - 0.02) < 4 * fit.fraction_error < 1e-3
