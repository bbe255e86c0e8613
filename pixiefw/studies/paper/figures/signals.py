"""The signals that errors are drawn against."""

from functools import cache

from matplotlib.axes import Axes

from pixiefw import drawing
from pixiefw.api import Floats
from pixiefw.studies.paper import missions

BAND = slice(1, 300)
"""The channels that see the sky, with the calibrator in."""
INTENSITY = "Intensity (Jy/sr)"


@cache
def distortion(name: str, value: float) -> Floats:
    """Return the channels of a y, a μ or a ΔT."""
    (emission,) = missions.emissions(missions.sky({"type": "distortion", name: value}))
    return missions.channels().response(emission.spectrum)


def draw_distortions(axes: Axes) -> None:
    """Draw the expected y and μ."""
    ghz = missions.channels().frequency_ghz[2:80]
    for label, spectrum, colour in (
        ("y = 1.77e-6", distortion("y", 1.77e-6), drawing.GREY),
        ("μ = 2e-8", distortion("mu", 2e-8), drawing.PURPLE),
    ):
        drawing.signed(axes, ghz, spectrum[2:80], label, color=colour, lw=1.2)
