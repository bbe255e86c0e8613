import pixiefw
import pytest
from pixiefw.testing import conformance, tiny_config

from pixiefw_crosstalk.source import CrosstalkLamp

test_conformance = conformance(CrosstalkLamp)


def test_the_line_is_in_its_channel_with_its_whole_integral():
    results = pixiefw.run(tiny_config(source=CrosstalkLamp(frequency_ghz=288.0)))
    spectrum = results["sky/distortion"].I.mean("pixel")
    assert float(spectrum.idxmax()) == pytest.approx(288.0, abs=1)
    assert float(spectrum.integrate("frequency")) == pytest.approx(1e7, rel=0.01)
