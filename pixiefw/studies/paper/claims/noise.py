"""Pickup, cosmic rays and 1/f noise (§3.1.1, §3.1.3, §3.1.4)."""

from functools import cache
from statistics import fmean
from typing import Any, NamedTuple

import ducc0
import numpy as np
import xarray as xr

from pixiefw import observing
from pixiefw.api import Floats, Mode, alm_indices
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.missions import (
    NEP_W_RTHZ,
    NOISE,
    TWO_YEARS_S,
    Table,
    narrow,
    rms,
    short,
    whole,
)
from pixiefw.studies.paper.verdicts import (
    NEGLIGIBLE,
    NO_NOISE,
    WHITE,
    Finding,
    Realistic,
    Target,
    Why,
    about,
    between,
    claim,
    exactly,
    roughly,
)

SINE_W = 1e-15
SINE: Table = {"type": "periodic", "spin_harmonic": 2, "amplitude_w": SINE_W}
HITS: Table = {"type": "cosmic_ray"}
PINK: Table = {"type": "one_over_f"}
DIRECT: Table = {"type": "direct_binning"}
SIGMA_W = NEP_W_RTHZ * np.sqrt(128)
_HIT_J, _HIT_S, _HITS_HZ = 1.8e3 * 1.602176634e-19, 0.007, 1.5


@cache
def sine_through_fts(window: str, demodulation: str = "stroke") -> Floats:
    """Return the polarized fringes that a unit sine at twice the spin leaves in each channel."""
    instrument = {"detectors": ["Lx"], "apodization": window}
    options = {"nside": 16, "demodulation": demodulation}
    found = missions.cube(short(effects=[SINE], instrument=instrument, map=options))
    jy_sr = np.median(np.hypot(found.Q, found.U), axis=1)
    return np.asarray(jy_sr * missions.fringe_w(missions.channels()) / SINE_W)


@cache
def sine_binned() -> xr.Dataset:
    """Return the maps, in watts, of that sine when samples are binned directly."""
    mission = {"mode": "polarization", "scans": 2}
    config = short(mission, effects=[SINE], transforms=[DIRECT], instrument=narrow(64))
    return missions.seen(missions.run(config)["direct_binning/polarization"])


@claim(5, "3.1.1", "A sine at twice the spin")
def spin_sine() -> list[Finding]:
    """One detector has the sine. The FTS's Q and U are given as the amplitude of their fringes."""
    binned = sine_binned()
    direct = float(np.median(np.hypot(binned.Q, binned.U))) / SINE_W
    findings = [Finding("Q and U by direct binning, over the sine", direct, about(1))]
    for window, index in (("none", -2), ("quartic", -4)):
        found, setup = sine_through_fts(window), missions.channels().setup
        x = setup.stroke_position
        weight = np.ones_like(x) if window == "none" else setup.instrument.window(x)
        arc = np.cos(2 * np.pi / setup.mission.strokes_per_spin * x)
        arc -= np.average(arc, weights=weight)
        first = 1 / abs(2 * np.mean(weight * arc * np.cos(np.pi * x)))
        reason = "it is set by the window, which the paper does not give"
        findings += [
            Finding(
                f"Suppression in channel 1, window {window}",
                1 / found[1],
                about(30),
                Why(reason, first),
            ),
            Finding(
                f"Index with frequency, window {window}",
                missions.log_slope(found, 2, 100),
                about(-2.5),
                Why(reason, index),
            ),
        ]
    return findings


class Hits(NamedTuple):
    """Cosmic rays against the noise of one sample."""

    peak: float
    matched: float
    in_two_years: float
    share_of_samples: float


@cache
def hits() -> Hits:
    """Return the size of lone hits, and the number that the cleaning finds."""
    pulses = (
        observing.effects_w(short(effects=[HITS | {"rate_hz": 0.2}]), 0, 1, 2)[0].ravel() / SIGMA_W
    )
    starts = np.flatnonzero(np.diff(pulses) > 1) + 1
    starts = starts[1:-1][(np.diff(starts)[:-1] > 40) & (np.diff(starts)[1:] > 40)]
    results = missions.run(
        short(effects=[NOISE, HITS], transforms=[{"type": "cosmic_ray_cleaning"}])
    )
    return Hits(
        pulses[starts].max(),
        rms([np.linalg.norm(pulses[start : start + 40]) for start in starts]),
        float(results["fits/cosmic_ray_cleaning"].rate_hz.mean()) * TWO_YEARS_S,
        float(np.mean(observing.effects_w(short(effects=[HITS])) > SIGMA_W / 10)),
    )


@claim(10, "3.1.3", "Size and number of cosmic-ray hits")
def cosmic_rays() -> list[Finding]:
    """There are 1.5 hits a second, of 1.8 keV and with a decay of 7 ms. The cleaning counts them.

    The paper does not say which samples its 5% counts; the limit of 0.1σ is our choice.
    """
    found = hits()
    summed = Why(
        "40 is the plain sum of each sample's S/N; the best filter adds them in quadrature",
        _HIT_J / NEP_W_RTHZ / np.sqrt(_HIT_S),
    )
    count = Why("the paper's own rate gives ten times its count", _HITS_HZ * TWO_YEARS_S)
    return [
        Finding("S/N at the peak", found.peak, between(15, 20)),
        Finding("S/N of the whole pulse", found.matched, about(40), summed),
        Finding("Hits in two years", found.in_two_years, about(8e6), count, "scaled"),
        Finding("Samples raised by over 0.1σ (%)", 100 * found.share_of_samples, roughly(5)),
    ]


@cache
def _short_noise() -> xr.Dataset:
    return missions.cube(short(effects=[NOISE], map={"nside": 8}))[["I_noise"]]


@cache
def power_over_noise(name: str, **keys: Any) -> Floats:
    """Return an effect's power in each channel of I, over that of the white noise."""
    found = missions.cube(short(effects=[{"type": name} | keys], map={"nside": 8}))
    ratio = (found.I**2 + found.I_imag**2) / (2 * _short_noise().I_noise ** 2 + 1e-99)
    return np.asarray(ratio.mean("pixel"))


@cache
def cleaning_noise() -> dict[str, Floats]:
    """Return the noise of a two-year mean spectrum, with no hits, with hits, and once cleaned."""
    # The cleaning learns the fringes from its own scan, so a short scan would leave more.
    config = whole(mission={"scans": 1}, effects=[NOISE, HITS], map={"nside": 2})
    cases: dict[str, Table] = {
        "white": {"effects": [NOISE]},
        "hits": {},
        "cleaned": {"transforms": [{"type": "cosmic_ray_cleaning"}]},
    }
    return {
        name: missions.noise_in(missions.cube(config | tables), TWO_YEARS_S)
        for name, tables in cases.items()
    }


@claim(11, "3.1.3", "Cosmic rays in the spectra")
def cosmic_ray_noise() -> list[Finding]:
    """Values are amplitudes over the white noise from 58 to 560 GHz. All hits have 1.8 keV."""
    findings = []
    for rate_hz in (1, 2):
        shot = Why(
            "shot noise is √(2·rate)·E/NEP; only its power comes near ten",
            np.sqrt(2 * rate_hz) * _HIT_J / NEP_W_RTHZ,
        )
        found = np.sqrt(power_over_noise("cosmic_ray", rate_hz=rate_hz)[3:30].mean())
        findings.append(Finding(f"Uncleaned, {rate_hz} a second", found, roughly(10), shot))
    left = np.sqrt(power_over_noise("cosmic_ray_residual_model")[3:30].mean())
    noise = cleaning_noise()
    added = np.sqrt(max(rms(noise["cleaned"][3:30] / noise["white"][3:30]) ** 2 - 1, 0))
    real = Realistic(NO_NOISE, "with hits that are found in the noise and subtracted", added)
    quantity = "The paper's residual, with 1% of the power"
    return [*findings, Finding(quantity, left, NEGLIGIBLE, realistic=real)]


@cache
def pink_over_white(mode: Mode) -> xr.DataArray:
    """Return the power of 1/f noise in Q and U, over that of white noise."""
    config = whole(mission={"mode": mode, "thin": 6}, instrument=narrow(32, samples_per_stroke=128))
    white, pink = (missions.cube(config | {"effects": [effect]}) for effect in (NOISE, PINK))
    ratio: xr.DataArray = pink.Q**2 / white.Q_noise**2 + pink.U**2 / white.U_noise**2
    return ratio.mean("pixel") / 2


@cache
def half_year_maps(name: str) -> tuple[Floats, Floats]:
    """Return one stowed detector's I, Q and U in watts: binned, and by channel of the FTS."""
    config = whole(
        mission={"mode": "polarization"},
        instrument=narrow(32, detectors=["Lx"]),
        map={"nside": 32},
        effects=[SINE if name == "periodic" else {"type": name}],
        transforms=[DIRECT],
    )
    results = missions.run(config)
    direct = results["direct_binning/polarization"].to_dataset()
    binned = np.array([direct[key].values[0] for key in "IQU"])
    binned[0] -= observing.samples_w(config | {"effects": []}).mean()
    # Stowed, both beams add their Q and U, which so make twice the fringes that I does.
    scale = np.outer([1, 2, 2], missions.fringe_w(missions.channels(config)))[..., None]
    return binned, np.array([results["sky/polarization"][key] for key in "IQU"]) * scale


def power_spectrum(maps: Floats, lmax: int) -> Floats:
    """Return C_ℓ of one whole RING map, or C_ℓ of the B modes of Q and U."""
    maps = np.atleast_2d(maps - maps.mean() if maps.ndim == 1 else maps)
    grid = ducc0.healpix.Healpix_Base(round(np.sqrt(maps.shape[1] / 12)), "RING")
    spin = 2 * (len(maps) - 1)
    alm = ducc0.sht.adjoint_synthesis(map=maps, lmax=lmax, spin=spin, **grid.sht_info())[-1]
    ell, m = alm_indices(lmax)
    power = np.bincount(ell, np.where(m, 2, 1) * abs(alm * 4 * np.pi / maps.shape[1]) ** 2)
    return np.asarray(power / (2 * np.arange(lmax + 1) + 1))


@claim(12, "3.1.4", "1/f noise with a knee at 0.1 Hz")
def one_over_f() -> list[Finding]:
    """We map half a year. Stripes are measured by C_ℓ of I at ℓ = 2–11 over ℓ = 30–40."""

    def redness(values: Floats) -> float:
        power = power_spectrum(values, 40)
        return float(power[2:12].mean() / power[30:].mean())

    binned, through = half_year_maps("one_over_f")
    deployed, stowed = pink_over_white("distortion"), pink_over_white("polarization")
    channel = int(abs(deployed.frequency.values - 270).argmin())
    width = Why("channels are 19.2 GHz wide; stowed, it is channel 7", 270 / 19.2)
    return [
        Finding("Stripes, binned directly", redness(binned[0]), Target("red", WHITE.high, np.inf)),
        Finding("Stripes, through the FTS", fmean(map(redness, through[0, 4:8])), WHITE),
        Finding("Index of its power", missions.log_slope(deployed.values, 5, 30), about(-1)),
        Finding("Channel nearest 270 GHz", channel, exactly(10), width),
        Finding("Power over white there, calibrator in (%)", 100 * float(deployed[channel]), None),
        Finding("The same, stowed (%)", 100 * float(stowed[channel // 2]), None),
    ]
