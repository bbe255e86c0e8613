"""The instrument, the scan and the noise (§2, §4.1)."""

from functools import cache
from itertools import combinations

import ducc0
import numpy as np

from pixiefw import observing
from pixiefw.api import (
    CO_GHZ,
    DETECTORS,
    LIGHT_M_S,
    Floats,
    Mode,
    Spectrum,
    blackbody,
    blackbody_slope,
)
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.missions import (
    NOISE,
    PIXEL_S,
    TWO_YEARS_S,
    UNEVEN_CASE,
    Given,
    rms,
    short,
    sky,
    whole,
)
from pixiefw.studies.paper.verdicts import (
    NONE,
    SYMMETRY,
    Finding,
    Realistic,
    Why,
    about,
    above,
    claim,
    exactly,
)


@cache
def line_in_cube(mode: Mode) -> tuple[int, float, float]:
    """Return the number of channels, their width in GHz and the delay's speed in m/s."""
    ghz = 10 * CO_GHZ
    mission = {"mode": mode, "scans": 1, "calibrator_k": [2.725]}
    source = sky(Given(spectrum=Spectrum(lines=((ghz, 1e6),))))
    # Unequal sides let an unpolarized line make fringes with the calibrator stowed.
    config = short(mission, source=source, instrument={"transmission": {"A": 0.5}})
    bare = config | {"source": sky()}
    line = abs(missions.sky_mean(missions.cube(config)) - missions.sky_mean(missions.cube(bare)))
    fringes = (observing.samples_w(config) - observing.samples_w(bare))[0, 0]
    padded = np.fft.rfft((fringes - fringes.mean()) * np.hanning(fringes.size), 2**20)
    fringe_hz = abs(padded).argmax() / 2**20 * missions.channels().setup.sample_rate_hz
    return line.size, ghz / int(line.argmax()), float(fringe_hz * LIGHT_M_S / (ghz * 1e9))


@claim(1, "2", "Channels and stroke")
def strokes() -> list[Finding]:
    """We measure them from the channel that a spectral line lands in, and from its fringes."""
    (count, width, speed), (stowed_count, stowed_width, stowed_speed) = map(
        line_in_cube, ("distortion", "polarization")
    )
    rate_hz = missions.channels().setup.sample_rate_hz
    longer = Why("channels half as wide need twice the stroke", LIGHT_M_S / 19.2e3 / 1024)
    return [
        Finding("Channels, calibrator in", count, exactly(512)),
        Finding("Their width (GHz)", width, about(19.2)),
        Finding("Channels, stowed", stowed_count, exactly(256)),
        Finding("Their width (GHz)", stowed_width, about(38.3)),
        Finding("Speed of the delay, calibrator in (mm/s)", speed * 1e3, about(4)),
        Finding("Step, stowed (µm)", stowed_speed / rate_hz * 1e6, about(7)),
        Finding("Step, calibrator in (µm)", speed / rate_hz * 1e6, about(7), longer),
    ]


@cache
def two_year_time_s() -> Floats:
    """Return the time in each pixel at NSIDE 64. The later half years retrace the first."""
    results = missions.run(whole(instrument={"samples_per_stroke": 8, "detectors": ["Lx"]}))
    return np.asarray(4 * results["sky/distortion"].integration_time)


@claim(2, "2", "Time in a pixel after two years")
def coverage() -> list[Finding]:
    """We simulate half a year at NSIDE 64 and multiply by four, since later scans retrace it."""
    time_s = two_year_time_s()
    colatitude = ducc0.healpix.Healpix_Base(64, "RING").pix2ang(np.arange(time_s.size))[:, 0]
    equator_s = time_s[abs(colatitude - np.pi / 2) < np.radians(1)].mean()
    setup = missions.channels().setup
    cap = Why(
        "time rises as 1/sin θ, and the four polar pixels hold the innermost cap",
        TWO_YEARS_S * np.sqrt(16 / time_s.size) / np.pi / 4,
    )
    fewest = time_s.min() / setup.mission.stroke_s
    return [
        Finding("At the equator (s)", equator_s, about(800)),
        Finding("Median (s)", float(np.median(time_s)), about(940)),
        Finding("The 12 pixels nearest a pole (s)", time_s[:12].mean(), about(50_000)),
        Finding("The 4 pixels at a pole (s)", time_s[:4].mean(), about(50_000), cap),
        Finding("Fewest strokes", fewest, above(200)),
        Finding("Samples of a detector", time_s.sum() * setup.sample_rate_hz, about(1.5e10)),
    ]


@claim(3, "2", "The tophat as a Gaussian")
def beam_width() -> list[Finding]:
    """We give the width of the Gaussian that dims a quadrupole as much as the beam does."""
    quadrupole = Given(spectrum=Spectrum(blackbody_slope), alm=np.eye(6, dtype=complex)[2])
    config = short({"mode": "polarization"}, source=sky(quadrupole))
    beam, pencil = (
        observing.samples_w(config | {"instrument": missions.narrow(32, **keys)})[0].std()
        for keys in ({}, {"beam_diameter_deg": 1e-3})
    )
    variance = -2 * np.log(beam / pencil) / 6
    return [Finding("FWHM (°)", np.degrees(np.sqrt(8 * np.log(2) * variance)), about(1.65))]


@cache
def pixel_noise(mode: Mode, name: str) -> tuple[float, float]:
    """Return the scatter in a cube and its stored noise, in Jy/sr for the median pixel."""
    config = whole(
        mission={"mode": mode, "scans": 8, "spins_per_scan": 192},
        instrument={"apodization": "none"},
        map={"nside": 4},
        effects=[NOISE],
    )
    # Pixels much larger than a spin are independent, so their noise scales with time.
    found = missions.cube(config).isel(frequency=slice(1, None))
    found = found.isel(pixel=found.integration_time > 1500)
    scale = found.passband * np.sqrt(found.integration_time / PIXEL_S)
    return rms(found[name] * scale), rms(found[f"{name}_noise"] * scale)


@claim(4, "3.2.3", "Noise in a pixel and channel")
def sensitivity() -> list[Finding]:
    """We give the scatter in large pixels, with no apodization, scaled to 944 s.

    The paper gives no NEP. Our default of 2e-16 W/√Hz was chosen for its 75 Jy/sr, so this
    checks the pipeline and is no independent test of the paper.
    """
    stowed, deployed = pixel_noise("polarization", "Q")[0], pixel_noise("distortion", "I")[0]
    return [
        Finding("Q, stowed (Jy/sr)", stowed, about(75), method="scaled"),
        Finding("I, calibrator in (Jy/sr)", deployed, None, method="scaled"),
    ]


def _appendix_a(lx: float, ly: float, rx: float, ry: float) -> dict[str, tuple[float, float]]:
    """Return the paper's coefficients of M·Q and D·I in each pair, as printed."""
    return {
        "Lx+Ly": (lx - ly, lx + ly),
        "Lx-Ly": (lx + ly, lx - ly),
        "Lx+Ry": (lx - ry, lx - ry),
        "Lx-Ry": (lx + ry, lx + ry),
        "Lx+Rx": (lx + rx, lx - rx),
        "Lx-Rx": (lx - rx, lx + rx),
        "Ly+Rx": (rx - ly, -(rx - ly)),
        "Ly-Rx": (-(rx + ly), rx + ly),
        "Ly+Ry": (-(ly + ry), ly - ry),
        "Ly-Ry": (ry - ly, ly + ry),
        "Rx+Ry": (rx - ry, -(rx + ry)),
        "Rx-Ry": (rx + ry, -(rx - ry)),
    }


@claim(21, "4.1, App. A", "The twelve detector pairs")
def detector_pairs() -> list[Finding]:
    """Fringes of a polarized sky, with random ε and f, must follow the appendix to 1e-6."""
    rng = np.random.default_rng(1)
    e = rng.uniform(0.5, 1, 4)
    f_a, f_b = rng.uniform(0.5, 1, 2)
    alm = np.zeros((3, 6), complex)
    alm[1, 2] = 1
    source = sky(Given(spectrum=Spectrum(blackbody_slope), alm=alm))
    # The appendix is of the fringes alone. A slow spin keeps the total power out of the spectra.
    mission = {"mode": "polarization", "strokes_per_spin": 1200, "spins_per_scan": 8}
    config = short(mission | {"orbit_days": 365.25}, source=source, instrument=missions.narrow(64))
    response = missions.channels(config)

    def fringes(**keys: object) -> Floats:
        power_w = observing.samples_w(config | {"instrument": missions.narrow(64, **keys)})[:, ::2]
        spectra = missions.spectra_of(power_w, response).real[..., 5:]
        return spectra * response.setup.instrument.efficiency["Lx"] / 2

    equal = fringes(efficiency=1.0)
    found = fringes(
        efficiency=dict(zip(DETECTORS, e, strict=True)), transmission={"A": f_a, "B": f_b}
    )
    m_q, d_i = (f_a + f_b) / 2 * equal[0], (f_a - f_b) / 2 * response.response(blackbody)[5:]
    printed, right = _appendix_a(*e), 0
    for (one, first), (other, second) in combinations(zip(DETECTORS, found, strict=True), 2):
        for sign, pair in (("+", first + second), ("-", first - second)):
            q, i = printed[f"{one}{sign}{other}"]
            right += rms(pair - q * m_q - i * d_i) < 1e-6 * rms(pair)
    findings = [Finding("Pairs that follow the appendix", right, exactly(12))]
    for name, first, second in (("Lx + Ry", 0, 3), ("Ly + Rx", 1, 2)):
        uneven = fringes(efficiency=dict.fromkeys(DETECTORS, 1.0) | {DETECTORS[second]: 0.99})
        ideal, real = (rms(own[first] + own[second]) / rms(own[first]) for own in (equal, uneven))
        realistic = Realistic(SYMMETRY, UNEVEN_CASE, real)
        findings.append(Finding(f"Sky in {name}, over one alone", ideal, NONE, realistic=realistic))
    return findings
