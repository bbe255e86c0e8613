"""How the detectors depart from what the pipeline assumes (Kogut et al. 2023, §3.2.2, §4)."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.interpolate import PchipInterpolator

from pixiefw.api import (
    DETECTORS,
    Detector,
    Floats,
    Injector,
    InputFile,
    Port,
    Random,
    Scan,
    Setup,
    Stage,
    Throughput,
    kernel,
    nominal_load_w,
    read_table,
)

_DECAYED = 37.0
"""Time constants after which the past is below rounding."""
_GHZ_PER_UNIT = {"Hz": 1e-9, "MHz": 1e-3, "GHz": 1.0, "THz": 1e3, "cm-1": 29.9792458}
_FINEST_ROWS_GHZ = 1.0
Error = Annotated[float, Field(gt=-1, lt=1)]
Tau = Annotated[float, Field(ge=0, le=10)]


class Efficiency(Injector):
    """Errors of each detector's absorption ε and each side's transmission f, in eq. 2.1.

        ε → ε (1 + scale · error),      f → f (1 + scale · error)

    The pipeline knows only the values in `[instrument]`. As in the paper, lost light is
    not replaced, so unequal sides show the whole 2.725 K blackbody in the fringes. The
    paper gives no sizes; the defaults are our choices.
    """

    name = "efficiency"
    stage = Stage.OPTICS
    strength = ("scale",)
    linear_in = ("detectors", "sides")
    vanishes_without = "power"

    scale: float = Field(1.0, description="Multiplies every error.")
    detectors: dict[Detector, Error] = Field(
        {"Lx": 0.01, "Ly": -0.005, "Rx": 0.005, "Ry": -0.01},
        description="Relative error of ε. Default: Lx 0.01, Ly −0.005, Rx 0.005, Ry −0.01.",
    )
    sides: dict[Port, Error] = Field({"A": 0.001, "B": -0.001}, description="Relative error of f.")

    def check(self, setup: Setup) -> None:
        """Refuse a throughput of zero or less."""
        if any(self.scale * e <= -1 for e in (*self.detectors.values(), *self.sides.values())):
            raise ValueError("scale times each error must be above −1")

    def apply(self, scan: Scan, random: Random) -> None:
        """Scale the throughputs."""
        for detector, error in self.detectors.items():
            scan.throughput.append(Throughput(1 + self.scale * error, detectors=(detector,)))
        for port, error in self.sides.items():
            if self.scale * error:
                scan.throughput.append(Throughput(1 + self.scale * error, ports=(port,)))


def _tilt(slope_per_thz: float, ghz: Floats) -> Floats:
    return np.exp(slope_per_thz * ghz / 1000)


class Bandpass(Injector):
    """ε and f that change with frequency, unknown to the pipeline.

        ε → ε exp(scale · slope · ν/1 THz),      and f likewise

    The paper says only that they vary slowly; the defaults are our choices.

    A measured `table` replaces all the slopes. It has the columns `frequency` and `throughput`,
    and its header gives the unit, as in `frequency [GHz]`. The throughput t is relative to the
    nominal passband, and ε → ε t^scale. Rows are joined by a monotonic cubic, and the first and
    the last value hold beyond the table's ends. List the effect again for another detector's table.
    """

    name = "bandpass"
    stage = Stage.OPTICS
    strength = ("scale",)
    vanishes_without = "power"

    scale: float = Field(1.0, ge=-100, le=100, description="Multiplies every slope.")
    detectors_per_thz: dict[Detector, Error] = Field(
        {"Lx": 0.01, "Ly": -0.005, "Rx": 0.005, "Ry": -0.01},
        description="Slope of ln ε. Default: Lx 0.01, Ly −0.005, Rx 0.005, Ry −0.01.",
    )
    sides_per_thz: dict[Port, Error] = Field({"A": 0.001}, description="Slope of ln f.")
    table: InputFile | None = Field(None, description="A measured throughput, instead of slopes.")
    table_detectors: tuple[Detector, ...] = Field(DETECTORS, description="Those that it is for.")

    def check(self, setup: Setup) -> None:
        """Read the table."""
        if self.table:
            self._measured(setup, self.table)

    def apply(self, scan: Scan, random: Random) -> None:
        """Shape the throughputs."""
        if self.table is None:
            self._add_slopes(scan)
        elif self.scale:
            measured = self._measured(scan.setup, self.table)
            scan.throughput.append(Throughput(measured, self.table_detectors))

    def _measured(self, setup: Setup, path: Path) -> Callable[[Floats], Floats]:
        ghz, values = setup.once(("bandpass", path), partial(_read_throughput, path))
        if self.scale < 0 and not values.all():
            raise ValueError(f"{path}: has a throughput of 0, so scale must not be negative")
        curve = PchipInterpolator(ghz, values)
        return lambda at_ghz: abs(curve(np.clip(at_ghz, ghz[0], ghz[-1]))) ** self.scale

    def _add_slopes(self, scan: Scan) -> None:
        for detector, slope in self.detectors_per_thz.items():
            if self.scale * slope:
                tilt = partial(_tilt, self.scale * slope)
                scan.throughput.append(Throughput(tilt, detectors=(detector,)))
        for port, slope in self.sides_per_thz.items():
            if self.scale * slope:
                scan.throughput.append(
                    Throughput(partial(_tilt, self.scale * slope), ports=(port,))
                )


def _read_throughput(path: Path) -> tuple[Floats, Floats]:
    """Return a table's frequencies in GHz, rising, and its throughputs."""
    table = read_table(path)
    name, measured = table.find("frequency"), table.find("throughput")
    unit = table.units.get(name, "").replace("^", "").replace("1/cm", "cm-1")
    if unit not in _GHZ_PER_UNIT:
        raise ValueError(
            f"{path}: the header must give the frequency's unit, as in 'frequency [GHz]'; "
            f"it may be {', '.join(_GHZ_PER_UNIT)}" + (f", but not {unit!r}" if unit else "")
        )
    if (other := table.units.get(measured, "")) not in ("", "-", "1"):
        raise ValueError(f"{path}: the throughput must be a plain ratio, and not in {other!r}")
    order = np.argsort(table[name])
    ghz, values = table[name][order] * _GHZ_PER_UNIT[unit], table[measured][order]
    if ghz.size < 2 or ghz[0] < 0 or values.min() < 0 or not values.any():
        raise ValueError(f"{path}: needs two rows or more, no negative number, and some throughput")
    if (gaps_ghz := np.diff(ghz)).min() < _FINEST_ROWS_GHZ * (1 - 1e-9):
        raise ValueError(
            f"{path}: rows at {ghz[gaps_ghz.argmin()]:g} GHz are under {_FINEST_ROWS_GHZ:g} GHz "
            "apart, which is finer than spectra are integrated; average them into wider bins"
        )
    return ghz, values


class Nonlinearity(Injector):
    """A response that bends with the load (§4.6).

        P → P + a (P − P₀)² / P₀

    P₀ is the load from a 2.725 K blackbody. The Galactic plane can multiply the load
    several times; a run stops if the response turns over, at 2a (P − P₀)/P₀ = −1.
    """

    name = "nonlinearity"
    stage = Stage.ABSORBER
    strength = ("coefficient",)
    linear_in = ("coefficient",)
    vanishes_without = "fringes"

    coefficient: Error | dict[Detector, Error] = Field(
        -0.001, description="a, for all detectors or by detector. The default is our choice."
    )

    def apply(self, scan: Scan, random: Random) -> None:
        """Bend the samples."""
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            load_w = nominal_load_w(scan.setup, detector)
            curvature = _of(self.coefficient, detector) / load_w
            if curvature and _bend(power_w.reshape(-1), load_w, curvature):
                raise ValueError("the response turns over on this sky; bring coefficient nearer 0")


class TimeConstant(Injector):
    """The detector's single-pole response (§4.2), carried across the ends of scans.

        yₙ = α yₙ₋₁ + (1 − α) xₙ,      α = exp(−1/(f_s τ))

    This is the paper's recursion, with unit gain. It delays slow signals by α/(1 − α)
    samples, about half a sample less than τ: 5.2 ms for τ = 7 ms.
    """

    name = "time_constant"
    stage = Stage.RESPONSE
    strength = ("tau_s",)
    vanishes_without = "fringes"

    tau_s: Tau | dict[Detector, Tau] = Field(0.007, description="τ, for all or by detector.")

    @property
    def lead_in_s(self) -> float:
        """Long enough for the filter to forget."""
        taus_s = self.tau_s.values() if isinstance(self.tau_s, dict) else [self.tau_s]
        return _DECAYED * max(taus_s, default=0.0)

    def apply(self, scan: Scan, random: Random) -> None:
        """Filter the samples."""
        for index, detector in enumerate(scan.detectors):
            if tau_s := _of(self.tau_s, detector):
                samples_w = scan.power_w[index].reshape(-1)
                pole = math.exp(-1 / (scan.setup.sample_rate_hz * tau_s))
                before_w = (
                    samples_w[:1] if scan.lead_in_w is None else scan.lead_in_w[index]
                ).copy()
                _low_pass(before_w, pole, before_w[0])
                _low_pass(samples_w, pole, before_w[-1])


def _of(value: float | dict[Detector, float], detector: Detector) -> float:
    return value.get(detector, 0.0) if isinstance(value, dict) else value


@kernel
def _bend(power_w: Floats, load_w: float, curvature: float) -> int:
    """Return how many samples lie past the turn."""
    turned = 0
    for i in range(power_w.size):
        excess_w = power_w[i] - load_w
        turned += 2 * curvature * excess_w <= -1
        power_w[i] += curvature * excess_w * excess_w
    return turned


@kernel
def _low_pass(samples_w: Floats, pole: float, start_w: float) -> None:
    # Filtering the difference from the start keeps the total power out of the rounding.
    # Each step waits for the last, so two samples are taken in one step.
    state_w, rest = 0.0, 1 - pole
    for pair in range(samples_w.size // 2):
        first_w = rest * (samples_w[2 * pair] - start_w)
        both_w = pole * first_w + rest * (samples_w[2 * pair + 1] - start_w)
        samples_w[2 * pair] = start_w + (pole * state_w + first_w)
        state_w = pole * pole * state_w + both_w
        samples_w[2 * pair + 1] = start_w + state_w
    if samples_w.size % 2:
        samples_w[-1] = start_w + (pole * state_w + rest * (samples_w[-1] - start_w))
