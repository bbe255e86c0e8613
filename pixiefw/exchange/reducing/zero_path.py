"""From strokes to a window on their zero path, with the lag and the phase that go with it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pixiefw.core.base.errors import ConfigError
from pixiefw.exchange.reducing.band import Core
from pixiefw.exchange.reducing.envelope import Burst, find_burst
from pixiefw.exchange.reducing.lag import Lag, fit_lag
from pixiefw.exchange.reducing.phase import Phase, fit_phase
from pixiefw.exchange.reducing.strokes import Stroke
from pixiefw.exchange.reducing.window import SHORTEST_SIDE, Window, choose_window

_CORE_WIDTHS, _CORE_SAMPLES = 12, 512
"""The phase is fitted out to this many widths of the burst, or this many samples if more."""
_WORST_PHASE_RAD = 0.5


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where the zero path is, and how well that is known."""

    window: Window
    phase: Phase | None
    """None if the scan starts at the zero path, which was given."""
    zero_path_m: float
    error_m: float
    note: str
    """What the strokes do not settle."""
    lag_error_m: float | None = None
    """None if the lag was not measured."""
    scatter_m: float = 0.0
    """The rms of the strokes' own zero paths, beyond that from noise."""
    cut_off: float = 0.0
    """The height of the envelope, over its peak, at the scan's nearer end."""


def align(strokes: list[Stroke], given_m: float | None, half_m: float | None) -> Alignment:
    """Find the zero path. Raise ConfigError if the strokes do not show where it is."""
    step_m = float(np.median([stroke.step_m for stroke in strokes]))
    if given_m is not None:
        short_m = np.array([min(stroke.reach_m(given_m)) for stroke in strokes])
        if -0.6 * step_m < short_m.max() < (SHORTEST_SIDE + 1) * step_m:
            inside = [s for s, own in zip(strokes, short_m, strict=True) if own > -0.6 * step_m]
            return _as_given(inside, given_m, half_m)
        choose_window(strokes, given_m, 0.0, None)  # refuses one that is outside the scan
    burst, lag_m = _first_guess(strokes, given_m)
    centre_m = burst.centre_m if burst else given_m or 0.0
    most_m = max(_CORE_WIDTHS * burst.width_m, _CORE_SAMPLES * step_m) if burst else np.inf
    strokes = [stroke.without_drift(centre_m) for stroke in strokes]

    for _ in range(5):
        window = choose_window(strokes, centre_m, lag_m, half_m)
        core = Core.of(window, most_m)
        both = len(core.window.waves) == 2
        lag = fit_lag(core, burst is not None) if both else Lag(0.0, 0.0)
        turn = np.exp(1j * core.window.fine_k * lag.shift_m)
        waves = [
            own.mean(axis=0) * t
            for own, t in zip(core.window.waves, (turn, 1 / turn), strict=False)
        ]
        phase = fit_phase(core, np.mean(waves, axis=0), burst is not None)
        lag_m += lag.shift_m
        if phase.kind == "none" or abs(phase.shift_m) + abs(lag.shift_m) < core.window.half_m / 100:
            break
        centre_m += phase.shift_m

    cut_off = _require_enough(window, phase, burst, given_m is not None)
    scatter_m, mean_error_m = _scatter(core)
    # A short side cannot tell a slight bend in the phase from a shift.
    error_m = math.hypot(phase.error_m, cut_off * phase.error_rad / core.mean_k)
    error_m = max(error_m, mean_error_m, lag.error_m)
    if phase.kind == "none" or not (burst or given_m is not None):
        error_m = burst.width_m if burst else window.half_m
    return Alignment(
        replace(window, lag_m=lag_m),
        phase,
        window.centre_m + (0.0 if phase.kind == "none" else phase.shift_m),
        error_m,
        _caveat(phase, burst, np.pi / core.mean_k),
        max(lag.error_m, mean_error_m) if both else None,
        scatter_m,
        cut_off,
    )


def _as_given(strokes: list[Stroke], zero_path_m: float, half_m: float | None) -> Alignment:
    mirrored = [stroke.without_drift(zero_path_m).mirrored(zero_path_m) for stroke in strokes]
    note = "The scan starts at the zero path, so that is taken as exact and no phase is corrected."
    window = choose_window(mirrored, zero_path_m, 0.0, half_m)
    return Alignment(window, None, zero_path_m, np.nan, note)


def _first_guess(strokes: list[Stroke], given_m: float | None) -> tuple[Burst | None, float]:
    """Return the burst, if each direction has one, and the lag."""
    directions = ([stroke for stroke in strokes if stroke.forward == way] for way in (True, False))
    own = [group for group in directions if group]
    bursts = [burst for burst in map(find_burst, own) if burst]
    # A lone part of a stroke, at the start or the end of a table, may not reach the zero path.
    sizes = [sum(stroke.delay_m.size for stroke in group) for group in own]
    if min(sizes) < 0.8 * max(sizes) and len(own[int(np.argmin(sizes))]) == 1:
        bursts = [burst for burst in [find_burst(own[int(np.argmax(sizes))])] if burst]
    elif len(bursts) < len(own):
        return None, 0.0
    if not bursts:
        return None, 0.0
    lag_m = (bursts[0].centre_m - bursts[-1].centre_m) / 2
    burst = bursts[0]._replace(
        centre_m=bursts[0].centre_m - lag_m, delay_m=bursts[0].delay_m - lag_m
    )
    if given_m is not None and abs(given_m - burst.centre_m) > 3 * burst.width_m:
        raise ConfigError(
            f"the fringes are strongest at {burst.centre_m * 1e3:.4g} mm of optical delay, which "
            f"contradicts the zero_path of {given_m * 1e3:g} mm; change it or leave it out"
        )
    return burst, lag_m


def _scatter(core: Core) -> tuple[float, float]:
    """Return the rms by which the strokes' zero paths differ, and the error of their mean."""
    squares = noise = 0.0
    for waves in core.window.waves:
        pulls = core.pulls(waves)
        mean = pulls.mean(axis=0)
        squares += np.sum((np.angle(pulls @ mean.conj()) / core.mean_k) ** 2)
        noise += (
            (len(waves) - 1) * len(waves) * len(core.window.waves) / np.sum(abs(core.k * mean) ** 2)
        )
    count = len(core.window.strokes)
    variance = max(squares - 2 * noise, 0) / max(count - len(core.window.waves), 1)
    return math.sqrt(variance), math.sqrt(variance / count)


def _require_enough(window: Window, phase: Phase, burst: Burst | None, given: bool) -> float:
    """Refuse a scan with too little on its short side. Return the envelope's height there."""
    short_m, long_m = sorted(
        np.median([s.reach_m(window.centre_m) for s in window.strokes], axis=0)
    )
    cut_off = burst.beyond(0.9 * short_m) if burst else 1.0
    fault = (
        f"the scan has only {short_m * 1e3:.3g} mm on one side of {window.centre_m * 1e3:.4g} mm, "
        "which is too little to"
    )
    unsure = burst is not None and cut_off > 0.5 and not phase.sign_is_known
    if window.short_m and (unsure or phase.kind == "none" or phase.error_rad > _WORST_PHASE_RAD):
        raise ConfigError(
            f"{fault} measure the phase; if you know the zero path exactly, give zero_path and "
            "remove the rows on the short side"
        )
    # A scan that misses the zero path has side lobes that can pass for the central one.
    lopsided = window.short_m or (burst and (burst.is_cut or long_m > 1.5 * short_m))
    whole = burst and cut_off < 0.3 and short_m > 0.6 * burst.width_m
    if lopsided and not (given or whole or (phase.is_clean and phase.sign_is_known)):
        raise ConfigError(f"{fault} show that the zero path is there; if it is, give zero_path")
    return cut_off


def _caveat(phase: Phase, burst: Burst | None, half_wave_m: float) -> str:
    """Return what the fit has not settled."""
    if phase.kind == "none":
        return "No smooth phase fits, so only the amplitude is given."
    if burst is None:
        return (
            "No fringe stands out, as in a line. The zero path and the lag are known only to a "
            f"multiple of {half_wave_m * 1e3:.4g} mm, and the sign of the spectrum is unknown."
        )
    if not phase.sign_is_known:
        return "The envelope does not single out one fringe, so the spectrum is taken as positive."
    return ""
