import pixiefw
import pytest
from pixiefw.api import Component, Emission, Spectrum
from pixiefw.testing import conformance, tiny_config

from pixiefw_crosstalk.estimator import CrosstalkDecay

test_conformance = conformance(CrosstalkDecay)


class Glow(Component):
    name = "glow"

    def emissions(self, lmax, random):
        yield Emission(Spectrum(lambda ghz: 1e4 * CrosstalkDecay().shape(ghz)))


def test_the_amplitude_comes_back_from_beneath_the_dust():
    config = tiny_config(source={"components": [Glow(), {"type": "dust"}]})
    found = pixiefw.estimate(pixiefw.run(config), CrosstalkDecay())["crosstalk_decay"]
    assert float(found.value.sel(parameter="decay_jy_sr")) == pytest.approx(1e4, rel=1e-2)
