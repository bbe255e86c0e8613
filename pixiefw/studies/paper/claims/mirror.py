"""The mirror's position and the detectors' lag (§3.2.4, §4.2)."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pixiefw import observing
from pixiefw.api import LIGHT_M_S, REFERENCE_K, Complexes, Floats, Injector, Random, Scan, Stage
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.claims.noise import SIGMA_W
from pixiefw.studies.paper.missions import NOISE, TWO_YEARS_S, Table, short, sky, whole
from pixiefw.studies.paper.verdicts import (
    NO_NOISE,
    Finding,
    Realistic,
    Why,
    about,
    below,
    claim,
    roughly,
)

JITTER: Table = {"type": "mirror_jitter"}
JITTER_M = 80e-9
_WARM: Table = {"type": "distortion", "delta_t_k": 1e-3}
_DUST: Table = {"type": "cib", "contrast": 0}


def _uniform(effects: list[Any], *components: Table, **tables: Any) -> Table:
    source = sky(*components or (_DUST, _WARM), lmax=6)
    return short({"calibrator_k": [REFERENCE_K]}, source=source, effects=effects, **tables)


def _phase_rad(channel: int, delay_m: float) -> float:
    return float(2e9 * np.pi * missions.channels().frequency_ghz[channel] * delay_m / LIGHT_M_S)


@cache
def offset_spectrum(delay_um: float) -> Complexes:
    """Return the mean spectrum of a warm and dusty sky, with the zero path offset."""
    effects = [{"type": "mirror_offset", "delay_um": delay_um}] if delay_um else []
    return missions.sky_mean(missions.cube(_uniform(effects)))


@cache
def offset_fitted(delay_um: float) -> tuple[float, Floats]:
    """Return the fitted offset in µm, and the error that is left in each channel."""
    effects = [{"type": "mirror_offset", "delay_um": delay_um}]
    results = missions.run(_uniform(effects, transforms=[{"type": "phase_fit", "iterations": 3}]))
    left = missions.sky_mean(missions.seen(results["sky/distortion"])) - offset_spectrum(0)
    return float(results["fits/phase_fit"].delay_um), abs(left.real)


def _left_with_noise() -> float:
    """Return the largest error below 1 THz from an offset as large as a two-year fit's error."""
    effects = [NOISE, {"type": "mirror_offset", "delay_um": 7}]
    config = _uniform(effects, transforms=[{"type": "phase_fit", "iterations": 3}])
    mission = missions.channels(config).setup.mission
    error_um = float(missions.run(config)["fits/phase_fit"].delay_um_error)
    error_um *= np.sqrt(mission.scan_count * mission.scan_s / TWO_YEARS_S)
    return float(abs((offset_spectrum(error_um) - offset_spectrum(0)).real[:53]).max())


@claim(17, "3.2.4", "A fixed offset of the delay")
def fixed_offset() -> list[Finding]:
    """We take 7 µm, at 269 GHz. The paper's values are from its equation."""
    ratio, phase = offset_spectrum(7)[14] / offset_spectrum(0)[14].real, _phase_rad(14, 7e-6)
    cosine = Why("it is cos φ − 1; the paper's term lacks a factor of −π", np.cos(phase) - 1)
    return [
        Finding("Imaginary part, over the spectrum", ratio.imag, about(phase)),
        Finding("Change of the real part", ratio.real - 1, about(phase**2 / (2 * np.pi)), cosine),
        Finding(
            "After the fit, below 1 THz (Jy/sr)",
            offset_fitted(7)[1][:53].max(),
            below(1e-6),
            realistic=Realistic(NO_NOISE, "with the noise of two years", _left_with_noise()),
        ),
    ]


class _Reverse(Injector):
    name = "reverse"
    stage = Stage.MIRROR

    def apply(self, scan: Scan, random: Random) -> None:
        scan.delay_error_m *= -1


@cache
def jitter_loss(channel: int) -> float:
    """Return the share of a channel's signal that jitter takes."""
    component = _WARM if channel < 30 else _DUST
    # The noise is odd in the jitter, so it cancels from the mean with the reversed jitter.
    true, *pair = (
        missions.sky_mean(missions.cube(_uniform(effects, component))).real[channel]
        for effects in ([], [JITTER], [JITTER, _Reverse()])
    )
    return float(1 - np.mean(pair) / true)


@cache
def noise_over_jitter() -> float:
    """Return the ratio in a cube of four detectors, with a signal of 5 mK."""
    jitter = missions.cube(_uniform([JITTER], _WARM | {"delta_t_k": 5e-3}))
    return float(
        (missions.cube(_uniform([NOISE])).I_noise[5:50, 0] / jitter.I_noise[5:50, 0]).mean()
    )


class Jittered(NamedTuple):
    """The stroke of the built-in sky in which jitter adds the median amount."""

    plain_w: Floats
    odd_w: Floats
    even_w: Floats
    """The parts of the error that are odd and even in the jitter; the latter is a mean."""


@cache
def typical_stroke() -> Jittered:
    """Return one forward stroke of Lx, with the calibrator at the sky's temperature."""
    mission = {"scans": 1, "calibrator_k": [REFERENCE_K], "calibrator_ports": ["B"]}
    config = whole(mission=mission, instrument={"detectors": ["Lx"]}, source={})
    plain, one, other = (
        observing.samples_w(config | {"effects": effects})[0, ::2]
        for effects in ([], [JITTER], [JITTER, _Reverse()])
    )
    odd, even = (one - other) / 2, (one + other) / 2 - plain
    middle = np.argsort(odd.std(axis=1))[len(odd) // 2 - 200 : len(odd) // 2 + 200]
    return Jittered(plain[middle].mean(axis=0), odd[middle[200]].copy(), even[middle].mean(axis=0))


@claim(18, "3.2.4", "80 nm of jitter")
def jitter() -> list[Finding]:
    """We take the jitter to be white. The paper's losses are its δφ²/2."""
    stroke, step_m = typical_stroke(), np.diff(missions.channels().delay_m)[0]
    slope = Why(
        "the noise is δz times the slope of the fringes, which our sky's dust and CIB set",
        SIGMA_W / missions.rms(np.diff(stroke.plain_w) / step_m * JITTER_M),
    )
    ratio = SIGMA_W / missions.rms(stroke.odd_w)
    return [
        Finding("White noise over jitter, in the median stroke", ratio, roughly(100), slope),
        Finding("The same in a cube, for a signal of 5 mK alone", noise_over_jitter(), None),
        *(
            Finding(f"Loss at {ghz}", jitter_loss(k), about(_phase_rad(k, JITTER_M) ** 2 / 2))
            for ghz, k in (("269 GHz", 14), ("1.5 THz", 78))
        ),
    ]


class Lag(NamedTuple):
    """Lx's strokes by rising delay, and what the fit makes of all detectors."""

    forward_w: Floats
    reverse_w: Floats
    true_w: Floats
    tau_s: Floats
    left_share: float
    """The largest error of I after the correction, over the largest I."""


@cache
def lag() -> Lag:
    """Return the strokes of a warm and dusty sky through a time constant of 7 ms."""
    plain = _uniform([])
    plain["mission"] |= {"scans": 1, "calibrator_ports": ["B"]}
    config = plain | {"effects": [{"type": "time_constant"}]}
    slow_w, true_w = (observing.samples_w(each)[0, 2:4].copy() for each in (config, plain))
    results = missions.run(config | {"transforms": [{"type": "time_constant_fit"}]})
    truth = missions.cube(plain).I
    left = abs(missions.seen(results["sky/distortion"]).I - truth).max() / truth.max()
    tau_s = results["fits/time_constant_fit"].tau_s.values
    return Lag(slow_w[0], slow_w[1, ::-1], true_w[0], tau_s, float(left))


@claim(20, "4.2", "A time constant of 7 ms")
def time_constant() -> list[Finding]:
    """We fit it to forward minus reverse strokes, with no noise."""
    found = lag()
    noisy = _uniform([NOISE, {"type": "time_constant"}], transforms=[{"type": "time_constant_fit"}])
    tau_ms = 1e3 * missions.run(noisy)["fits/time_constant_fit"].tau_s.values
    worst = Realistic(
        NO_NOISE, "in the worst detector of 51 noisy minutes", tau_ms[abs(tau_ms - 7).argmax()]
    )
    pole = np.exp(-1 / (missions.channels().setup.sample_rate_hz * 0.007))
    unit = Why("a lag keeps the mean power; the paper's recursion is not normalised", 1)
    gain = found.forward_w.mean() / found.true_w.mean()
    return [
        Finding("Fitted τ (ms)", 1e3 * found.tau_s.mean(), about(7), realistic=worst),
        Finding("Gain for steady power", gain, about(1 + pole), unit),
        Finding("Largest error after the correction, over the peak", found.left_share, None),
    ]
