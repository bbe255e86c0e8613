import healpy as hp
import numpy as np
import pytest
import reference as ref
from helpers import Given, added_w, cube, observe, rms, seen, tiny
from scipy import special

import pixiefw
from pixiefw.api import Spectrum
from pixiefw.studies.paper.claims import beams as claims

ARCSEC = np.pi / 648_000
SIZES = {"samples": 64, "high_ghz": 580.0}
R = ref.BEAM_RADIUS_RAD


def stowed(alm, effects, spectrum=None, **changes):
    sky = {"components": [Given(spectrum=spectrum or Spectrum(ref.dplanck), alm=alm)]}
    config = tiny(source=sky, effects=effects, **changes)
    return config | {"mission": {"mode": "polarization", "scans": 1}}


def axes_of(stroke, sample, samples=64):
    turns = (stroke + (sample + 0.5) / samples) / 4608
    return ref.axes_at(np.pi / 1712, 2 * np.pi * turns, 2 * np.pi * 384 * turns)


def check_against_brute_force(effect, alm, a_x, b_y, tolerance=1e-3):
    """Compare Lx, which sees x through A and y through B, with sums over points."""
    found_w = added_w(stowed(alm, [effect]))[0].reshape(4608, 64)[:, 32]
    total, fringe = (
        ref.WATTS
        / 2
        * ref.interferogram(ref.dplanck, np.array([0, ref.delays_m("polarization", 64)[32]]), 580.0)
    )
    for stroke in (0, 777, 2222, 4001):

        def through(beam, sign, stroke=stroke):
            i, q, _ = ref.stokes_in_beam(alm, axes_of(stroke, 32), *beam[:2])
            return beam[2] @ (i + sign * q)

        a, b = (through(beam, s) - through(ref.disc(), s) for beam, s in ((a_x, 1), (b_y, -1)))
        assert abs(found_w[stroke] - total * (a + b) - fringe * (a - b)) < tolerance * found_w.std()


def stretched(plus, cross):
    x, y, weight = ref.disc()
    angle, e = np.arctan2(cross, plus) / 2, np.hypot(plus, cross)
    z = (x + 1j * y) * np.exp(-1j * angle)
    z = (z.real * np.exp(e / 2) + 1j * z.imag * np.exp(-e / 2)) * np.exp(1j * angle)
    return z.real, z.imag, weight


SKY = ref.random_alm(100, seed=4, scales=(1e-6, 3e-7, 3e-7))


def test_offsets_are_true_convolutions():
    x, y, weight = ref.disc()
    effect = {"type": "beam_offset", "a_arcsec": [100, -40], "b_arcsec": [0, 900]}
    a_x, b_y = (x + 100 * ARCSEC, y - 40 * ARCSEC, weight), (x, y + 900 * ARCSEC, weight)
    check_against_brute_force(effect, SKY, a_x, b_y)


def test_ellipses_are_true_convolutions_and_mirror_each_other():
    effect = {"type": "beam_shape", "differential": 0.02}
    check_against_brute_force(effect, SKY, stretched(0.01, 0.07), stretched(-0.01, 0.07))


def test_a_ray_traced_map_is_used_and_mirrored(tmp_path):
    rays = np.random.default_rng(0).uniform([-1, -1.5, 0], [1.4, 1, 1], (300, 3))
    np.savetxt(tmp_path / "a.csv", rays, delimiter=",", header="x_deg,y_deg,weight")
    x, y, weight = *np.radians(rays.T[:2]), rays[:, 2] / rays[:, 2].sum()
    effect = {"type": "beam_shape", "a_x": tmp_path / "a.csv"}
    check_against_brute_force(effect, SKY, (x, y, weight), (y, x, weight))
    np.savetxt(tmp_path / "a.csv", rays, header="x y weight")
    with pytest.raises(pixiefw.ConfigError, match="needs the columns x_deg"):
        pixiefw.run(tiny(effects=[effect]))


def test_a_far_sidelobe_sees_the_smoothed_sky_where_it_points():
    alm = ref.random_alm(30, seed=1, scales=(1e-5, 0, 0))
    smooth = np.array([hp.almxfl(a, hp.gauss_beam(np.radians(15), 30)) for a in alm])
    effect = {"type": "far_sidelobe", "fraction": 0.01, "angle_deg": 50, "azimuth_deg": 20}
    lx_w, _, _, ry_w = added_w(stowed(alm, [effect])).reshape(4, 4608, 64)[..., 32]
    fringe = (
        ref.WATTS / 2 * ref.interferogram(ref.dplanck, ref.delays_m("polarization", 64)[32], 580.0)
    )
    x, y = np.radians(50) * np.array([np.cos(np.radians(20)), np.sin(np.radians(20))])
    for stroke in (3, 1500, 3210):
        a, b = ref.stokes_in_beam(smooth, axes_of(stroke, 32), np.array([x, y]), np.array([y, x]))[
            0
        ]
        assert (lx_w - ry_w)[stroke] / 2 == pytest.approx(
            0.01 * (a - b) * fringe, abs=1e-3 * lx_w.std()
        )


def test_claim_15_an_offset_times_the_dipoles_gradient():
    found = claims.dipole_moment_k()
    peak = hp.Rotator(coord="GE")(hp.ang2vec(264.021, 48.253, lonlat=True))
    theta, phi = hp.pix2ang(64, found.pixel.values)
    south = peak @ [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    east = peak @ [-np.sin(phi), np.cos(phi), 0 * phi]
    expected = 3.36208e-3 * 100 * ARCSEC * np.array([south, east])
    print(f"steepest gradient {np.hypot(*found.values).max() * 36e6:.1f} µK/deg")
    assert rms(found.values - expected) < 0.01 * rms(expected)
    assert np.hypot(*found.values).max() * 36e6 == pytest.approx(58.7, abs=0.3)


def test_claims_15_and_16_what_reaches_the_second_moment():
    first, second = claims.offset_moments_k()
    alone, paired = claims.false_q_k("Lx"), claims.false_q_k()
    loose = claims.false_q_k(tolerance=1e-4)
    sky = {"components": [{"type": "dipole"}, {"type": "cmb", "polarized": False}]}
    common = rms(
        claims.moments_k(sky, {"type": "beam_shape", "differential": 0}).sel(moment=2).values
    )
    print(
        f"offset: m=1 {first:.2e} K, m=2 {second:.2e}; "
        f"shape: {alone:.2e} alone, {paired:.1e} paired, {loose:.1e} with tolerances"
    )
    assert second < 0.2 * first
    assert max(common, paired) < 1e-6 * alone
    assert 0.005 * alone < loose < 0.1 * alone


def test_claim_16_differential_ellipticity_times_curvature():
    # T = cos²θ, whose second derivatives along and across a meridian differ by 2 sin²θ.
    alm = hp.map2alm(np.cos(hp.pix2ang(8, np.arange(768))[0]) ** 2, lmax=2, iter=20)
    sky = [Given(spectrum=Spectrum(ref.dplanck), alm=alm)]
    found = claims.moments_k({"components": sky}, {"type": "beam_shape", "ellipticity": 0})
    found = found.sel(signs="I", moment=2)
    expected = 3e-3 * R**2 / 8 * 2 * np.sin(hp.pix2ang(64, found.pixel.values)[0]) ** 2
    assert rms(found.values - [expected, 0 * expected]) < 0.01 * rms(expected)


@pytest.mark.parametrize(("ghz", "published"), [(270, 1.63e-3), (1500, 5.5e-5)])
def test_claim_19_two_beam_fringes(ghz, published):
    alm = ref.random_alm(120 if ghz == 270 else 4, seed=2, scales=(1, 1, 1))
    line = Spectrum(lines=((ghz, 1e9),))
    effect = {"type": "spatial_interferometry", "circular_fraction": 0.1}
    config = stowed(alm, [effect], line) | {"instrument": {"samples_per_stroke": 64}}
    found_w = added_w(config).reshape(4, 4608, 64)
    x, y, weight = ref.disc(count=40 + ghz // 4)
    phase = 2e9 * np.pi * ghz / ref.C * 0.6 * (x - y) / np.sqrt(2)
    z = ref.delays_m("polarization", 64)[40]
    scale = ref.WATTS * 1e9 * ref.passband(ghz) * np.sin(2e9 * np.pi * ghz * z / ref.C)
    for stroke in (10, 1234, 3000):
        i, _, u = ref.stokes_in_beam(alm, axes_of(stroke, 40), x, y)
        v_term, u_term = weight @ (0.1 * i * np.cos(phase)), weight @ (u * np.sin(phase))
        expected = scale * (v_term * np.array([1, 1, -1, -1]) - u_term * np.array([1, -1, 1, -1]))
        assert abs(found_w[:, stroke, 40] - expected).max() < 0.01 * found_w[0, :, 40].std()
    reach = 2e9 * np.pi * ghz * 0.6 * R / ref.C
    assert abs(2 * special.jv(2, reach) / reach) == pytest.approx(published, rel=0.05)


def test_claim_19_a_gradient_gives_the_closed_form_in_the_imaginary_part_alone():
    alm = ref.random_alm(2, seed=2, scales=(0, 1, 1))
    config = stowed(alm, [{"type": "spatial_interferometry"}], Spectrum(lines=((270, 1e12),)))
    found_w = added_w(config)[0].reshape(4608, 64)
    reach, step = 2e9 * np.pi * 270 * 0.6 * R / ref.C, np.array([1e-4, -1e-4]) / np.sqrt(2)
    fringe = np.sin(2e9 * np.pi * 270 * ref.delays_m("polarization", 64)[40] / ref.C)
    for stroke in (10, 1234):
        gradient = -np.diff(ref.stokes_in_beam(alm, axes_of(stroke, 40), step, -step)[2]) / 2e-4
        mean = gradient * R * 2 * special.jv(2, reach) / reach
        expected = -ref.WATTS * 1e12 * ref.passband(270) * fringe * mean
        assert abs(found_w[stroke, 40] - expected) < 0.01 * found_w[:, 40].std()
    moments = {"transforms": [{"type": "spin_moments", "moments": [1]}]}
    first = pixiefw.run(config | moments)["spin_moments/polarization"].sel(signs="QU")
    assert abs(first["real"]).max() < 0.05 * abs(first["imag"]).max()
    config["mission"]["mode"] = "distortion"
    assert not added_w(config).any()


def test_small_scales_have_their_power_and_come_back_reversed():
    effect = {"type": "small_scale_anisotropy", "lmax": 700}
    config = tiny(source={"components": []}, effects=[effect]) | {"mission": {"days": 365}}
    total = ref.WATTS / 2 * ref.interferogram(ref.dplanck, 0.0, 580.0)
    kelvin = [
        added_w(config, scan)[[0, 3]].mean(axis=0) / total for scan in (0, 856, 200, 400, 600)
    ]
    np.testing.assert_allclose(kelvin[0], kelvin[1][::-1], atol=1e-4 * kelvin[0].std())
    (cmb,) = pixiefw.load_config(tiny(source={"components": [{"type": "cmb"}]})).source.components
    power = (2 * np.arange(701) + 1) * cmb.power_spectra(700)[0] * ref.tophat_window(700) ** 2
    assert rms(kelvin) == pytest.approx(np.sqrt(power[384:].sum() / (4 * np.pi)), rel=0.05)
    stowed_sky = seen(cube(config | {"mission": {"scans": 1, "mode": "polarization"}}))
    assert abs(stowed_sky.Q).max() < 1e-4


def test_the_fit_finds_the_offsets_and_removes_the_first_moment():
    offsets = {"a_arcsec": [100, -30], "b_arcsec": [-20, 60]}
    moments = {"type": "spin_moments", "moments": [1], "nside": 32}
    config = tiny(effects=[{"type": "beam_offset"} | offsets], transforms=[moments])
    config |= {"mission": {"scans": 8, "mode": "both"}, "source": {"lmax": 100}}
    before = pixiefw.run(config)
    after = pixiefw.run(
        config | {"transforms": [moments, {"type": "beam_offset_fit", "iterations": 1}]}
    )
    np.testing.assert_allclose(
        after["fits/beam_offset_fit"].offset_arcsec, list(offsets.values()), atol=0.3
    )
    assert list(after["fits/beam_offset_fit"].data_vars) == ["offset_arcsec", "offset_arcsec_error"]
    for mode in ("distortion", "polarization"):
        away = {"signs": 0, "pixel": slice(400, -400)}
        left, whole = (
            r[f"spin_moments/{mode}"]["real"].isel(away).dropna("pixel") for r in (after, before)
        )
        assert rms(left.values) < 0.05 * rms(whole.values)


def test_tolerances_are_drawn_once():
    effect = {"type": "beam_shape", "tolerance": 0.01, "tolerance_arcsec": 50}
    config = tiny(effects=[effect], mission={"mode": "polarization", "spin_reversal_orbits": 0})
    first, again = observe(config, 1, 65)
    np.testing.assert_array_equal(first.power_w, again.power_w)
    other = observe(config | {"seed": 2, "source": {"lmax": 6, "seed": 1}}, 1)
    assert abs(other.power_w - first.power_w).max() > 0
