"""Effects beyond the paper's, against brute force: alone, and with a mirror offset and a lag."""

import astropy.units as u
import numpy as np
import pytest
import reference as ref
from astropy.coordinates import get_body_barycentric, get_body_barycentric_posvel
from astropy.time import Time
from helpers import Given, observe, tiny
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

import pixiefw
from pixiefw.api import Injector, Spectrum, Stage, Timeline
from pixiefw.plugins.effects.beams import ChromaticBeam
from pixiefw.plugins.effects.emission import CalibratorGradient
from pixiefw.plugins.effects.orbit import OrbitalDipole, SolarSystem
from pixiefw.plugins.effects.pointing import PointingJitter, PolarizationAngle
from pixiefw.plugins.effects.readout import Adc
from pixiefw.plugins.effects.spectrometer import Ghost, SelfApodization

LMAX, STROKES, SAMPLES, SCANS_PER_ORBIT = 24, 192, 64, 64
ALM = ref.random_alm(LMAX, seed=5, scales=(1e-4, 1e-5, 1e-5))
GHZ, GHZ_WEIGHT = ref.quadrature(580.0)
OFFSET_M, TAU_S = 40e-6, 0.03
OTHERS = [{"type": "mirror_offset", "delay_um": 40.0}, {"type": "time_constant", "tau_s": TAU_S}]
DETECTORS = {"Lx": (1, 1), "Ly": (1, -1), "Rx": (-1, -1), "Ry": (-1, 1)}
OBLIQUITY = Rotation.from_euler("x", -23.4392911, degrees=True)
both_ways = pytest.mark.parametrize("together", [False, True], ids=["alone", "together"])


def config(effects, **mission):
    sky = {"components": [Given(spectrum=Spectrum(ref.dplanck), alm=ALM)], "lmax": LMAX}
    return tiny(source=sky, effects=effects, mission={"scans": 64, "mode": "both"} | mission)


class Model:
    """The paper's first equation at every sample of one stroke. Subclasses add an effect."""

    rays = ref.disc(count=4)
    stroke = 77

    def __init__(self, scan, together, first_ring=0):
        self.scan, self.together = scan, together
        self.mode = ("distortion", "polarization")[scan % 2]
        self.blocked = None if scan % 2 else "AB"[scan // 2 % 2]
        self.calibrator_k = (2.730, 2.720)[scan // 4 % 2]
        self.longitude = 2 * np.pi * (scan + first_ring + 0.5) / SCANS_PER_ORBIT

    def axes(self, turns):
        return ref.axes_at(self.longitude, 2 * np.pi * turns, 2 * np.pi * 16 * turns)

    def stokes(self, port, turns):
        """I, Q and U in a port against frequency, without the 2.725 K blackbody."""
        if port == self.blocked:
            return ref.planck(GHZ, self.calibrator_k) - ref.planck(GHZ), 0.0, 0.0
        x, y, weight = self.rays
        means = np.array(ref.stokes_in_beam(ALM, self.axes(turns), x, y)) @ weight
        return np.outer(means, ref.dplanck(GHZ))

    def q(self, port, detector, q, u):
        return q

    def fringe(self, delay_m):
        return np.cos(2e9 * np.pi * GHZ * delay_m / ref.C)

    def passband(self):
        return ref.passband(GHZ, 580.0)

    def power_w(self):
        """Return the stroke as (detector, sample). The lag needs the end of the stroke before."""
        found, weight = [], self.passband() * GHZ_WEIGHT * ref.WATTS / 2
        for index in range(self.stroke * SAMPLES - 8 * self.together, (self.stroke + 1) * SAMPLES):
            stroke, sample = divmod(index, SAMPLES)
            delay_m = ref.delays_m(self.mode, SAMPLES)[-1 - sample if stroke % 2 else sample]
            fringe = self.fringe(delay_m + OFFSET_M * self.together)
            ports = [self.stokes(port, (index + 0.5) / STROKES / SAMPLES) for port in "AB"]
            row = []
            for name, (sign, axis) in DETECTORS.items():
                a, b = (
                    ref.planck(GHZ) + i + side * axis * self.q(port, name, q, u)
                    for port, side, (i, q, u) in zip("AB", (1, -1), ports, strict=True)
                )
                row.append(weight @ (a + b + sign * (a - b) * fringe))
            found.append(row)
        pole = np.exp(-4 / SAMPLES / TAU_S) * self.together
        for index in range(1, len(found)):
            found[index] = pole * np.array(found[index - 1]) + (1 - pole) * np.array(found[index])
        return np.array(found[-SAMPLES:]).T


def error(effect, model, plain=None, more=(), **mission):
    """Return the largest error in what an effect adds, over the peak of what it should add."""
    others = [*OTHERS * model.together, *more]
    on, off = (observe(config(e, **mission), model.scan) for e in ([effect, *others], others))
    plain = plain or Model(model.scan, model.together)
    plain.stroke, plain.longitude = model.stroke, model.longitude
    expected_w = model.power_w() - plain.power_w()
    found = abs((on.power_w - off.power_w)[:, model.stroke] - expected_w).max()
    print(f"error of {getattr(effect, 'name', 'bandpass')}: {found / abs(expected_w).max():.1e}")
    return found / abs(expected_w).max()


@both_ways
def test_polarization_angle(together):
    sides, own = {"A": 1.0, "B": -3.0}, {"Lx": 2.0, "Ly": -1.0, "Rx": 0.0, "Ry": 20.0}

    class Turned(Model):
        def q(self, port, detector, q, u):
            angle = 2 * np.radians(sides[port] + own[detector])
            wanted = q * np.cos(angle) + u * np.sin(angle)
            return 0.98 * wanted - 0.02 * wanted

    effect = PolarizationAngle(sides_deg=sides, detectors_deg=own, cross_polar=0.02)
    assert error(effect, Turned(1, together)) < 1e-6


class Spy(Injector):
    """Keeps the pointing error at every sample."""

    name = "spy"
    stage = Stage.BEAM
    place_in_stage = 1
    kept: list

    def apply(self, scan, random):
        (error_rad,) = scan.pointing_errors
        self.kept.append(error_rad(Timeline(scan.setup, scan.plan, scan.setup.stroke_position)))


def wobble_rad(effect, *scans):
    spy = Spy(kept=[])
    observe(config([effect, spy]), *scans)
    return np.hstack(spy.kept).reshape(3, -1)


def wobbling(base, effect, scan):
    errors_rad = wobble_rad(effect, scan)

    class Wobbling(base):
        def axes(self, turns):
            x, y, roll = errors_rad[:, int(turns * STROKES * SAMPLES)]
            return Rotation.from_rotvec([-y, x, roll]).as_matrix().T @ super().axes(turns)

    return Wobbling


@pytest.mark.parametrize(
    ("together", "rms_arcsec", "high_hz"), [(False, 30, 1.0), (True, 300, 0.3), (True, 600, 7.0)]
)
def test_pointing_jitter(together, rms_arcsec, high_hz):
    effect = PointingJitter(rms_arcsec=rms_arcsec, roll_arcsec=5 * rms_arcsec, high_hz=high_hz)
    assert error(effect, wobbling(Model, effect, 2)(2, together)) < 5e-3


def test_the_wobble_has_its_rms_and_runs_on_between_scans():
    errors = np.degrees(wobble_rad(PointingJitter(), 0, 1, 2)) * 3600
    np.testing.assert_allclose(errors.std(axis=1), [2, 2, 10], rtol=0.03)
    steps = abs(np.diff(errors, 2))
    assert steps[:, STROKES * SAMPLES - 2 : STROKES * SAMPLES].max() < 1.1 * steps[:, :9000].max()


def test_a_wobble_that_the_series_cannot_follow_is_refused_by_name():
    with pytest.raises(pixiefw.PluginError, match=r"'pointing_jitter'.*too much for a sky"):
        observe(config([PointingJitter(rms_arcsec=3600)]))


def at_l2(start_year, scan, turns):
    """The time, and the position and velocity of L2 on the ecliptic axes."""
    time = Time(start_year, format="jyear", scale="tdb")
    time += (scan + turns) / SCANS_PER_ORBIT * 365.256363 * u.day
    sun, earth = (get_body_barycentric_posvel(b, time) for b in ("sun", "earth-moon-barycenter"))
    state = [(s + 1.01008 * (e - s)).xyz.si.value for s, e in zip(sun, earth, strict=True)]
    return time, *OBLIQUITY.apply(state)


def first_ring(start_year):
    """Find the ring that is square to the Sun, from the real Sun."""
    x, y, _ = -at_l2(start_year, 0, 0)[1]
    return round((np.arctan2(y, x) / (2 * np.pi) - 0.25) * SCANS_PER_ORBIT)


@both_ways
def test_orbital_dipole(together):
    class Moving(Model):
        def stokes(self, port, turns):
            i, q, u = super().stokes(port, turns)
            if port != self.blocked:
                i = i + velocity @ self.axes(turns)[2] * window * ref.T0 / ref.C * ref.dplanck(GHZ)
            return i, q, u

    velocity, window = at_l2(2033.0, 6, 77.5 / STROKES)[2], ref.tophat_window(1)[1]
    model = Moving(6, together, first_ring(2033.0))
    assert error(OrbitalDipole(), model, start_year=2033.0) < 1e-4


@pytest.mark.parametrize("start_year", [None, 1989.9, 2041.3])
def test_rings_stay_square_to_the_sun(start_year):
    mission = pixiefw.api.Mission(start_year=start_year)
    for plan in map(mission.plan, (0, 500, 3000)):
        x, y, _ = pixiefw.api.Ephemeris(mission, plan).towards_m("sun", mission.scan_s / 2)
        off = np.angle((x + 1j * y) / np.exp(1j * (plan.longitude_rad + np.pi / 2)), deg=True)
        assert abs(off) < 2.2  # the orbit is an ellipse, and the rings step evenly


def body_model(body, radius_m, kelvin, gain, scan, together, stroke=None, base=Model):
    """The model of a body, in a stroke; by default, the one that comes nearest to it."""

    def vector_m(stroke):
        time, position_m, _ = at_l2(2033.0, scan, (stroke + 0.5) / STROKES)
        return OBLIQUITY.apply(get_body_barycentric(body, time).xyz.si.value) - position_m

    class Lit(base):
        def stokes(self, port, turns):
            i, q, u = super().stokes(port, turns)
            if port != self.blocked:
                towards_m = vectors_m[int(turns * STROKES)]
                distance_m = np.linalg.norm(towards_m)
                flux = (
                    np.pi
                    * (radius_m / distance_m) ** 2
                    * (ref.planck(GHZ, kelvin) - ref.planck(GHZ))
                )
                i = i + flux * gain(self.axes(turns) @ towards_m / distance_m)
            return i, q, u

    model = Lit(scan, together, first_ring(2033.0))
    if stroke is None:
        middle_m = vector_m(STROKES / 2)
        stroke = np.argmax([model.axes((s + 0.5) / STROKES)[2] @ middle_m for s in range(STROKES)])
    model.stroke, vectors_m = stroke, {s: vector_m(s) for s in (stroke - 1, stroke)}
    return model


def tophat_gain(direction):
    edge = np.cos(ref.BEAM_RADIUS_RAD)
    return (direction[2] > edge) / (2 * np.pi * (1 - edge))


def lobe_gain(centre, fwhm_deg, fraction):
    """A Gaussian lobe, summed over its multipoles."""
    ell = np.arange(300)
    window = np.exp(-ell * (ell + 1) * np.radians(fwhm_deg) ** 2 / (16 * np.log(2)))
    series = np.polynomial.Legendre(fraction * window * (2 * ell + 1) / (4 * np.pi))
    return lambda direction: series(direction @ centre)


JUPITER, JUPITER_SCAN = ("jupiter", 69_911e3, 170), 56


@both_ways
def test_a_planet_in_the_main_beam(together):
    model = body_model(*JUPITER, tophat_gain, JUPITER_SCAN, together)
    assert error(SolarSystem(bodies=("jupiter",)), model, start_year=2033.0) < 1e-4


@both_ways
def test_the_sun_past_the_shields(together):
    gain = lobe_gain(np.array([1, 0, 0]), 60, 1e-9)
    model = body_model("sun", 695_700e3, 5772, gain, 2, together, stroke=74)
    assert error(SolarSystem(bodies=("sun",)), model, start_year=2033.0) < 3e-3


def test_the_moon_in_a_narrow_far_sidelobe():
    lobe = {"type": "far_sidelobe", "angle_deg": 88, "fwhm_deg": 3, "fraction": 1e-6}
    gain = lobe_gain(ref.axes_at(0, np.radians(88), 0)[2], 3, 1e-6)
    effect = SolarSystem(bodies=("moon",), shield_leak=0)
    on, off = (observe(config(e, start_year=2033.0), 2).power_w for e in ([effect, lobe], [lobe]))
    level_w = (on - off).sum(axis=0)
    assert level_w.min() > -1e-4 * level_w.max()
    model = body_model("moon", 1737e3, 120, gain, 2, False, level_w.max(axis=1).argmax())
    assert error(effect, model, more=[lobe], start_year=2033.0) < 1e-3


@both_ways
def test_ghost(together):
    class Haunted(Model):
        def fringe(self, delay_m):
            return super().fringe(delay_m) + 1e-3 * super().fringe(2 * delay_m)

    assert error(Ghost(share=1e-3), Haunted(0, together)) < 1e-6


@both_ways
def test_self_apodization(together):
    x, y, weight = ref.disc(np.radians(10), count=12)
    cosines = np.cos(np.hypot(x, y))

    class Spread(Model):
        def fringe(self, delay_m):
            rays = [Model.fringe(self, delay_m * c / (weight @ cosines)) for c in cosines[::24]]
            return 24 * weight[::24] @ rays

    assert error(SelfApodization(dispersion_deg=20), Spread(2, together)) < 1e-6


def blur_rad(ghz):
    return np.radians(100 / 60) * 100 / ghz / np.sqrt(8 * np.log(2))


@both_ways
def test_chromatic_beam(together):
    ell = np.arange(LMAX + 1)
    lost = np.expm1(-np.outer(blur_rad(GHZ) ** 2, ell * (ell + 1)) / 2) * ref.tophat_window(LMAX)
    each_ell = [ALM * (ref.hp.Alm.getlm(LMAX)[0] == one) for one in ell]

    class Blurred(Model):
        def stokes(self, port, turns):
            sharp = super().stokes(port, turns)
            if port == self.blocked:
                return sharp
            axes, axis = self.axes(turns), np.zeros(1)
            parts = np.array([ref.stokes_in_beam(alm, axes, axis, axis) for alm in each_ell])
            return sharp + (lost @ parts[..., 0]).T * ref.dplanck(GHZ)

    assert error(ChromaticBeam(blur_arcmin=100), Blurred(2, together)) < 1e-3


def test_a_planet_in_a_chromatic_beam_that_wobbles():
    x, y, weight = ref.disc(count=60)
    few_ghz = np.geomspace(8, 580, 30)

    def gain(direction):
        squares = (x - direction[0]) ** 2 + (y - direction[1]) ** 2
        variances = blur_rad(few_ghz)[:, None] ** 2
        gains = np.exp(-squares / (2 * variances)) @ weight / (2 * np.pi * variances[:, 0])
        return PchipInterpolator(np.log(few_ghz), gains)(np.log(np.maximum(GHZ, 8)))

    jitter = PointingJitter(rms_arcsec=600)
    base = wobbling(Model, jitter, JUPITER_SCAN)
    model = body_model(*JUPITER, gain, JUPITER_SCAN, False, base=base)
    more = [jitter, ChromaticBeam(blur_arcmin=100)]
    effect = SolarSystem(bodies=("jupiter",))
    assert error(effect, model, base(JUPITER_SCAN, False), more, start_year=2033.0) < 5e-3


class Passing(Injector):
    """A source at this angle from the ring."""

    name = "passing"
    stage = Stage.OPTICS
    angle_deg: float

    def apply(self, scan, random):
        longitude = scan.plan.longitude_rad + np.radians(self.angle_deg)
        direction = np.array([np.cos(longitude), np.sin(longitude), 0])
        scan.add_point_source(Spectrum(ref.dplanck), direction, 1e-3)


def test_a_source_may_pass_a_chromatic_beam_at_any_distance():
    plain_w = observe(config([ChromaticBeam()])).power_w
    sums_w = [
        (observe(config([ChromaticBeam(), Passing(angle_deg=angle)])).power_w - plain_w).sum()
        for angle in (0, 1.2, 1.5, 2, 3, 4, 5, 6, 8)
    ]
    assert sums_w[0] > sums_w[1] > sums_w[2] > sums_w[3] > 0
    assert abs(np.array(sums_w[4:])).max() < 1e-4 * sums_w[0]


@both_ways
def test_calibrator_gradient(together):
    heights = (np.arange(400)[:, None] + 0.5) / 400
    seen = np.exp((heights - 1) * GHZ / 100)
    cone = (seen * ref.planck(GHZ, 2.730 + 0.01 * heights)).sum(axis=0) / seen.sum(axis=0)

    class Graded(Model):
        def stokes(self, port, turns):
            if port == self.blocked:
                return cone - ref.planck(GHZ), 0.0, 0.0
            return super().stokes(port, turns)

    assert error(CalibratorGradient(tip_k=0.01), Graded(0, together)) < 1e-4


def measured_error(path, rows, together):
    curve = PchipInterpolator(*rows.T)

    class Measured(Model):
        def passband(self):
            return super().passband() * curve(np.clip(GHZ, rows[0, 0], rows[-1, 0]))

    return error({"type": "bandpass", "table": path}, Measured(0, together))


@both_ways
def test_bandpass_from_a_table(together, tmp_path):
    rows = np.array([[60.0, 0.5], [150, 1.0], [200, 0.8], [420, 0.9]])
    path = tmp_path / "band.csv"
    np.savetxt(path, rows[::-1] / [1000, 1], delimiter=",", header="frequency [THz],throughput")
    assert measured_error(path, rows, together) < 1e-5


@both_ways
def test_bandpass_of_firas(together, data):
    path = data / "spectra/firas_transfer_llss.csv"
    assert measured_error(path, np.loadtxt(path, delimiter=",", skiprows=1), together) < 1e-4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("frequency,throughput\n100,1\n200,1", "must give the frequency's unit"),
        ("frequency [mm],throughput\n100,1\n200,1", "but not 'mm'"),
        ("frequency [GHz],throughput [dB]\n100,1\n200,1", "plain ratio"),
        ("frequency [GHz],gain\n100,1\n200,1", "no column 'throughput'"),
        ("frequency [GHz],throughput\n100,1\n200,-1", "no negative"),
        ("frequency [GHz],throughput\n100,1\n100,2\n200,1", "rows at 100 GHz"),
    ],
)
def test_a_bad_table_is_refused(text, cause, tmp_path):
    (path := tmp_path / "band.csv").write_text(text)
    with pytest.raises(pixiefw.ConfigError, match=cause):
        observe(tiny(effects=[{"type": "bandpass", "table": path}]))


@both_ways
def test_adc_comes_last_and_follows_its_equation(together):
    others = [*OTHERS * together, {"type": "gain_drift"}, {"type": "white_noise"}]
    steps = observe(config(others)).power_w / 1e-15
    found = observe(config([Adc(inl_steps=3, period_steps=100), *others])).power_w / 1e-15
    phase = steps % 100 / 50
    wave = np.where(phase < 1, 1 - (2 * phase - 1) ** 2, (2 * phase - 3) ** 2 - 1)
    np.testing.assert_allclose(found, np.round(steps + 3 * wave), rtol=0, atol=1e-6)
    assert np.var(found - steps - 3 * wave) == pytest.approx(1 / 12, rel=0.02)
