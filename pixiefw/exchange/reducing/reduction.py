"""The function `reduce`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.exchange.reducing.columns import metres_in, read_strokes
from pixiefw.exchange.reducing.spectra import analyse
from pixiefw.exchange.reducing.zero_path import align

_WINDOWS = ("quartic", "hann", "none")


def reduce(
    table: str | Path,
    *,
    delay: str | Sequence[str],
    signal: str | Sequence[str],
    delay_unit: str,
    path_factor: float = 1.0,
    zero_path: float | None = None,
    half_width: float | None = None,
    speed: float | None = None,
    apodization: str = "quartic",
    columns: Sequence[str] | None = None,
    laser_nm: float | None = None,
    deglitch: bool = True,
    plot: str | Path | None = None,
) -> xr.Dataset:
    """Return the spectrum of a measured interferogram, with its zero path and its errors.

    Glitches are removed, the phase is fitted and corrected, and forward strokes are tested against
    reverse ones. The scan may be two-sided or one-sided, and continuous or in steps.

    Parameters
    ----------
    table
        A text table with its rows in time order.
    delay, signal
        The names of one pair of columns, or of several pairs. Each may hold many strokes.
    delay_unit
        ``m``, ``cm``, ``mm``, ``um``, ``nm``, ``inch``, ``ps``, ``fs`` or ``fringes``.
    path_factor
        The optical delay for each unit of the column: 2 for the travel of a Michelson's mirror.
    zero_path
        In the column's unit. It is needed only for a line, and for a scan that starts at the zero
        path. Otherwise the envelope of the fringes gives it.
    half_width
        The window's reach from the zero path, in the column's unit. Default: all that the strokes
        share.
    speed
        In the column's unit per second. With it, the lag is also given as a time.
    apodization
        ``quartic``, ``hann`` or ``none``.
    columns
        The names of all the columns of a table that has no header.
    laser_nm
        The wavelength of the laser whose fringes the delay column counts.
    deglitch
        If false, glitches are left in.
    plot
        A ``.png`` or ``.pdf`` file in which to draw the interferogram, the phase and the spectrum.

    Returns
    -------
    xarray.Dataset
        ``spectrum``, ``spectrum_error`` and ``amplitude`` are in the signal's unit per GHz, along
        ``frequency``. ``zero_path_m`` and ``lag_m`` are optical delays, each with an ``_error``.
        The attribute ``note`` says what the data could not settle. The manual lists the rest.

    Examples
    --------
    >>> found = pixiefw.reduce("scan.csv", delay="z", signal="v", delay_unit="mm")  # doctest: +SKIP
    >>> found.spectrum.sel(frequency=150, method="nearest")  # doctest: +SKIP
    """
    if apodization not in _WINDOWS:
        raise ConfigError(f"there is no window {apodization!r}. {suggest(apodization, _WINDOWS)}")
    sizes = {"path_factor": path_factor, "half_width": half_width, "speed": speed}
    for name, value in (sizes | {"laser_nm": laser_nm}).items():
        if value is not None and not 0 < value < np.inf:
            raise ConfigError(f"{name} must be above 0, not {value}")
    if zero_path is not None and not np.isfinite(zero_path):
        raise ConfigError(f"zero_path must be a finite number, not {zero_path}")
    if plot is not None and Path(plot).suffix.lower() not in (".png", ".pdf"):
        raise ConfigError(f"{plot}: the name of the plot must end in .png or .pdf")
    metres = metres_in(delay_unit, laser_nm) * path_factor
    strokes, missing = read_strokes(Path(table), delay, signal, delay_unit, metres, columns)
    try:
        strokes = [stroke.mended(deglitch) for stroke in strokes]
        given_m = None if zero_path is None else zero_path * metres
        found = align(strokes, given_m, half_width and half_width * metres)
        result = analyse(found, apodization, speed and speed * metres)
    except ConfigError as error:
        hint = ""
        if removed := sum(len(stroke.glitches_m) for stroke in strokes):
            hint = f" (glitches removed: {removed}; turn deglitch off to keep them)"
        raise ConfigError(f"{table}: {error}{hint}") from None
    used = found.window.strokes
    glitches_m = [delay_m for stroke in used for delay_m in stroke.glitches_m]
    result = result.assign_attrs(
        table=str(table),
        apodization=apodization,
        forward_strokes=sum(stroke.forward for stroke in used),
        reverse_strokes=sum(not stroke.forward for stroke in used),
        dropped_strokes=len(strokes) - len(used),
        missing_samples=missing,
        glitches=len(glitches_m),
        glitch_delays_m=glitches_m,
        sides=2 if found.phase and not found.window.short_m else 1,
        note=found.note,
    )
    if plot is not None:
        from pixiefw.exchange.reducing.figure import draw

        draw(result, strokes, Path(plot))
    return result
