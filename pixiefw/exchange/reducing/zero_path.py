"""From strokes to a window on their zero path, with the lag and the phase that go with it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pixiefw.core.base.errors import ConfigError
from pixiefw.exchange.reducing.band import Core
from pixiefw.exchange.reducing.envelope import Burst, find_burst
from pixiefw.exchange.reducing.lag import Lag, fit_lag
from pixiefw.exchange.reducing.phase import Phase, fit_phase
from pixiefw.exchange.reducing.strokes import Stroke, by_direction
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
    lost_direction: bool = False
    """True if the table has both directions, but the window has one."""


def align(strokes: list[Stroke], given_m: float | None, half_m: float | None) -> Alignment:
    """Find the zero path. Raise ConfigError if the strokes do not show where it is."""
    step_m = float(np.median([stroke.step_m for stroke in strokes]))
    burst, lag_m = _first_guess(strokes)
    if given_m is not None:
        short_m = np.array([min(stroke.reach_m(given_m)) for stroke in strokes])
        if -0.6 * step_m < short_m.max() < (SHORTEST_SIDE + 1) * step_m:
            inside = [s for s, own in zip(strokes, short_m, strict=True) if own > -0.6 * step_m]
            return _as_given(inside, given_m, half_m)
        choose_window(strokes, given_m, 0.0, None)  # refuses one that is outside the scan
        if burst and abs(given_m - burst.centre_m) > 3 * burst.width_m:
            raise _contradiction(burst.centre_m, given_m)
    centre_m = burst.centre_m if burst else given_m or 0.0
    most_m = max(_CORE_WIDTHS * burst.width_m, _CORE_SAMPLES * step_m) if burst else np.inf
    strokes = [stroke.without_drift(centre_m) for stroke in strokes]

    for _ in range(5):
        window = choose_window(strokes, centre_m, lag_m, half_m)
        core = Core.of(window, most_m)
        both = len(core.window.waves) == 2
        lag = fit_lag(core, burst is not None) if both else Lag(0.0, 0.0)
        means = np.array([waves.mean(axis=0) for waves in core.window.waves])
        turns = np.exp(np.outer([1j, -1j], core.window.fine_k * lag.shift_m))[: len(means)]
        phase = fit_phase(core, (means * turns).mean(axis=0), burst is not None)
        lag_m += lag.shift_m
        if phase.kind == "none" or abs(phase.shift_m) + abs(lag.shift_m) < core.window.half_m / 100:
            break
        centre_m += phase.shift_m

    short_m, long_m = sorted(np.median([s.reach_m(window.centre_m) for s in window.strokes], 0))
    cut_off = burst.beyond(0.9 * short_m) if burst else 1.0
    # With most of the burst cut off, only a phase that singles out one fringe can be trusted.
    fragile = burst and cut_off > 0.5 and (window.short_m or phase.kind == "curved")
    if fragile and not phase.sign_is_known:
        phase = replace(phase, kind="none")
    _require_enough(window, phase, burst, (short_m, long_m), given_m is not None)
    scatter_m, mean_error_m = _scatter(core)
    # A short side cannot tell a slight bend in the phase from a shift.
    error_m = math.hypot(phase.error_m, cut_off * phase.error_rad / core.mean_k)
    error_m = max(error_m, mean_error_m, lag.error_m)
    if phase.kind == "none" or not (burst or given_m is not None):
        error_m = burst.width_m if burst else window.half_m
    zero_path_m = window.centre_m + (0.0 if phase.kind == "none" else phase.shift_m)
    note = _caveat(phase, burst, np.pi / core.mean_k)
    if lost_direction := not both and len(by_direction(strokes)) == 2:
        # The first guess of the lag came from strokes that were dropped, so it is not used.
        zero_path_m += window.strokes[0].direction * lag_m
        note = f"{note} One direction was dropped, so the zero path includes any lag.".strip()
    return Alignment(
        replace(window, lag_m=lag_m),
        phase,
        zero_path_m,
        error_m,
        note,
        max(lag.error_m, mean_error_m) if both else None,
        scatter_m,
        cut_off,
        lost_direction,
    )


def _as_given(strokes: list[Stroke], zero_path_m: float, half_m: float | None) -> Alignment:
    mirrored = [stroke.without_drift(zero_path_m).mirrored(zero_path_m) for stroke in strokes]
    for stroke in mirrored:
        size = abs(stroke.signal)
        noise = np.median(abs(np.diff(stroke.signal, 4))) / 5.6  # the median, for unit noise
        central = max(abs(stroke.curve(zero_path_m)), size[size.size // 2])
        if central < 0.97 * size.max() - 6 * noise:
            distance_m = abs(stroke.delay_m[size.argmax()] - zero_path_m)
            side = np.sign(strokes[0].delay_m.mean() - zero_path_m)
            raise _contradiction(zero_path_m + side * distance_m, zero_path_m)
    note = "The scan starts at the zero path, so that is taken as exact and no phase is corrected."
    window = choose_window(mirrored, zero_path_m, 0.0, half_m)
    return Alignment(window, None, zero_path_m, np.nan, note)


def _contradiction(found_m: float, given_m: float) -> ConfigError:
    return ConfigError(
        f"the fringes are strongest at {found_m * 1e3:.4g} mm of optical delay, which "
        f"contradicts the zero_path of {given_m * 1e3:g} mm; change it or leave it out"
    )


def _first_guess(strokes: list[Stroke]) -> tuple[Burst | None, float]:
    """Return the burst, if each direction has one, and the lag."""
    # A part of a stroke, at the start or the end of a table, may not reach the zero path.
    longest_m = max(np.ptp(stroke.delay_m) for stroke in strokes)
    whole = [stroke for stroke in strokes if np.ptp(stroke.delay_m) > 0.8 * longest_m]
    found = [find_burst(own) for own in by_direction(whole)]
    if len(bursts := [burst for burst in found if burst]) < len(found):
        return None, 0.0
    lag_m = (bursts[0].centre_m - bursts[-1].centre_m) / 2
    burst = bursts[0]._replace(
        centre_m=bursts[0].centre_m - lag_m, delay_m=bursts[0].delay_m - lag_m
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


def _require_enough(
    window: Window, phase: Phase, burst: Burst | None, reach_m: tuple[float, float], given: bool
) -> None:
    """Refuse a scan that has too little on its short side."""
    short_m, long_m = reach_m
    fault = (
        f"the scan has only {short_m * 1e3:.3g} mm on one side of {window.centre_m * 1e3:.4g} mm, "
        "which is too little to"
    )
    if window.short_m and (phase.kind == "none" or phase.error_rad > _WORST_PHASE_RAD):
        raise ConfigError(
            f"{fault} measure the phase; if you know the zero path exactly, give zero_path and "
            "remove the rows on the short side"
        )
    # A scan that misses the zero path has side lobes that can pass for the central one.
    if burst is None:
        shown = not window.short_m
    else:
        cut_off = burst.beyond(0.9 * short_m)
        even = not (window.short_m or burst.is_cut) and long_m < 1.5 * short_m
        # A few samples about any crest are symmetric, so that proves nothing.
        symmetric = phase.is_clean and short_m > burst.width_m / 4
        shown = (
            (even and (cut_off < 0.5 or phase.kind == "none"))
            or (cut_off < 0.3 and short_m > 0.6 * burst.width_m)
            or (symmetric and phase.sign_is_known and (even or burst.side_lobe < 0.3))
            # Two bands beat, and only the central beat has equal ones on its two sides.
            or (symmetric and not window.short_m and cut_off < 0.5)
        )
    if not (shown or given):
        raise ConfigError(f"{fault} show that the zero path is there; if it is, give zero_path")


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
