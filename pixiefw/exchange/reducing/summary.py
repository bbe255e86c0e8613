"""A reduced interferogram in a few lines of text."""

import math

import xarray as xr

_NAMED_GLITCHES = 5


def summary(result: xr.Dataset) -> list[str]:
    """Return the lines that the command prints."""

    def measured(name: str, unit: str) -> str:
        value, error = (1e3 * float(result[key]) for key in (name, f"{name}_error"))
        if not error > 0:
            return f"{value:.6g} {unit}, as given"
        digits = max(0, 1 - math.floor(math.log10(error)))
        return f"{value:z.{digits}f} ± {error:.{digits}f} {unit}"

    reach = "over ±" if result.sides == 2 else "on one side, out to "
    phase = {
        "linear": "linear",
        "curved": f"curved; the group delay varies by {1e3 * result.dispersion_m:.2g} mm rms",
        "none": "not fitted",
        "given": "not fitted",
    }
    lines = [
        f"strokes    {result.forward_strokes} forward, {result.reverse_strokes} reverse, "
        f"{result.dropped_strokes} dropped; {result.missing_samples} samples missing",
        f"glitches   {_glitches(result.glitch_delays_m)}",
        f"window     {result.apodization} {reach}{1e3 * result.half_width_m:.4g} mm; "
        f"channels of {result.frequency[1]:.4g} GHz",
        f"zero path  {measured('zero_path_m', 'mm')}",
        f"phase      {phase[result.phase]}",
        f"peak       {result.peak_ghz:.5g} GHz; over a fifth of it from "
        f"{result.band_low_ghz:.4g} to {result.band_high_ghz:.4g} GHz",
    ]
    if result.status == "tested":
        time = f", or {measured('lag_s', 'ms')}" if "lag_s" in result else ""
        verdict = "differ" if result.p_value < 0.01 else "agree"
        lines += [
            f"lag        {measured('lag_m', 'mm')}{time}",
            f"forward and reverse {verdict}: χ² = {result.statistic:.4g} for {result.dof:.0f} "
            f"degrees of freedom, p = {result.p_value:.2g}",
        ]
    else:
        lines.append(f"forward/reverse  not tested: {result.reason}")
    return [*lines, f"note       {result.note}"] if result.note else lines


def _glitches(delays_m: list[float]) -> str:
    if not delays_m:
        return "none removed"
    named = ", ".join(f"{1e3 * delay_m:.5g}" for delay_m in delays_m[:_NAMED_GLITCHES])
    more = " and elsewhere" if len(delays_m) > _NAMED_GLITCHES else ""
    return f"{len(delays_m)} removed, at {named} mm{more}"
