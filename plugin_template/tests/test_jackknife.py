import pixiefw
from pixiefw.testing import conformance, tiny_config

from pixiefw_crosstalk.jackknife import CrosstalkSplit

test_conformance = conformance(CrosstalkSplit)


def test_it_sees_a_fault_in_one_detector():
    fault = {"type": "efficiency", "detectors": {"Ly": 0.01}, "sides": {}}
    config = tiny_config(
        mission={"scans": 8, "spins_per_scan": 64},
        effects=[fault, {"type": "white_noise"}],
        jackknives=[CrosstalkSplit()],
    )
    assert pixiefw.run(config)["jackknives/crosstalk_split"].p_value < 1e-6
