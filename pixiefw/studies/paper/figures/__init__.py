"""The paper's simulated figures, redrawn from their captions and text."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from pixiefw import plot
from pixiefw.studies.paper.figures import additive, beams, multiplicative


class Redrawn(NamedTuple):
    """One of the paper's figures."""

    number: int
    name: str
    claim: int
    """It is drawn when this claim is chosen."""
    draw: Callable[..., Figure]
    """Those of §5 take the budget."""


FIGURES = (
    Redrawn(4, "spin_sine_maps", 5, additive.spin_sine_maps),
    Redrawn(6, "cosmic_ray_interferogram", 10, additive.cosmic_ray_interferogram),
    Redrawn(7, "cosmic_ray_spectra", 11, additive.cosmic_ray_spectra),
    Redrawn(8, "noise_in_time", 12, additive.noise_in_time),
    Redrawn(9, "noise_maps", 12, additive.noise_maps),
    Redrawn(10, "noise_power_spectra", 12, additive.noise_power_spectra),
    Redrawn(11, "calibration_signal", 23, multiplicative.calibration_signal),
    Redrawn(12, "gain_drift", 13, multiplicative.gain_drift),
    Redrawn(13, "spin_gain", 13, multiplicative.spin_gain),
    Redrawn(14, "beam_maps", 16, beams.beam_maps),
    Redrawn(15, "beam_comparison", 16, beams.beam_comparison),
    Redrawn(16, "offset_by_angle", 15, beams.offset_by_angle),
    Redrawn(17, "offset_by_moment", 15, beams.offset_by_moment),
    Redrawn(18, "jitter", 18, multiplicative.jitter),
    Redrawn(19, "two_beam_fringes", 19, beams.two_beam_fringes),
    Redrawn(20, "mirror_strokes", 20, multiplicative.mirror_strokes),
    Redrawn(21, "time_constant", 20, multiplicative.time_constant),
    Redrawn(22, "distortion_budget", 24, partial(plot.budget, parts=["spectrum"])),
    Redrawn(23, "b_mode_budget", 25, partial(plot.budget, parts=["bb"])),
)
