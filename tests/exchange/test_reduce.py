from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pixiefw
from pixiefw import reduce
from pixiefw.api import read_table
from pixiefw.core.extend.registry import Registry
from pixiefw.plugins.transforms.phase import PhaseFit

C_MM_GHZ = 299.792458
LAB = {"delay": ["delay0F", "delay0R"], "signal": ["sig0F", "sig0R"], "delay_unit": "mm"}
OWN = {"delay": "z", "signal": "v", "delay_unit": "mm"}
RISING = np.arange(-120, 140) * 0.1
BOTH = np.r_[RISING, RISING[::-1] - 0.537]


def band(ghz):
    return np.exp(-0.5 * ((ghz - 400) / 100) ** 2) / (100 * np.sqrt(2 * np.pi))


def fringes(z_mm):
    """The cosine transform of `band`."""
    phase = 2 * np.pi * z_mm / C_MM_GHZ
    return np.exp(-0.5 * (100 * phase) ** 2) * np.cos(400 * phase)


def table(path, z=BOTH, zero=0.0, lag=0.0, noise=1e-5, seed=0, scale=1.0, header="z,v"):
    direction = np.sign(np.diff(z, append=2 * z[-1] - z[-2]))
    v = (
        5
        + fringes(z - zero - lag * direction)
        + np.random.default_rng(seed).normal(0, noise, z.size)
    )
    np.savetxt(path, np.c_[z * scale, v], delimiter=",", header=header, comments="")
    return path


def test_the_laboratory_line(data):
    found = reduce(data / "interferograms/line_144ghz.csv", **LAB, half_width=45)
    assert found.peak_ghz == pytest.approx(145.3, abs=0.5)
    assert found.amplitude.sel(frequency=slice(200, 900)).idxmax() == pytest.approx(290, abs=2)


def test_the_laboratory_band(data):
    found = reduce(data / "interferograms/broadband_10mm_s.csv", **LAB, half_width=45)
    assert (found.band_low_ghz, found.band_high_ghz) == pytest.approx((125, 590), abs=15)
    assert found.amplitude.sel(frequency=slice(500, 590)).idxmin() == pytest.approx(555, abs=3)
    half_rad = found.half_phase_difference_rad.interp(frequency=[300, 450])
    np.testing.assert_allclose(half_rad, [0.98, 1.44], atol=0.01)
    assert found.p_value < 1e-10


@settings(max_examples=8)
@given(st.floats(-3, 3), st.floats(-0.3, 0.3), st.sampled_from([("mm", 1, 1), ("µm", 500, 2)]))
def test_a_known_band_zero_path_and_lag_come_back(tmp_path_factory, zero, lag, units):
    unit, scale, factor = units
    path = table(tmp_path_factory.mktemp("fts") / "t.csv", zero=zero, lag=lag, scale=scale)
    found = reduce(path, **OWN | {"delay_unit": unit}, path_factor=factor, speed=10 * scale)
    assert 1e3 * found.zero_path_m == pytest.approx(zero, abs=1e-4)
    assert (1e3 * found.lag_m, 10 * found.lag_s) == pytest.approx((lag, lag), abs=1e-4)
    np.testing.assert_allclose(found.spectrum[3:], band(found.frequency[3:]), atol=2e-3 * band(400))


def test_an_infrared_spectrometer_with_many_uneven_strokes_and_gaps(tmp_path):
    time = np.arange(3300) / 1200
    path = table(tmp_path / "t.csv", z=-12 * np.cos(2 * np.pi * time), zero=0.2, scale=1.0)
    lines = path.read_text().split("\n")
    lines[100], lines[400] = ",5", lines[400].split(",")[0] + ",NaN"
    path.write_text("\n".join(lines))
    found = reduce(path, **OWN | {"delay_unit": "um"}, half_width=9)
    assert (found.forward_strokes, found.reverse_strokes, found.dropped_strokes) == (3, 2, 1)
    assert found.missing_samples == 2
    assert found.peak_ghz == pytest.approx(400e3, rel=2e-3)
    assert 1e6 * found.zero_path_m == pytest.approx(0.2, abs=1e-4)


def pulls(folder, seeds):
    runs = [reduce(table(folder / "t.csv", noise=2e-3, seed=s), **OWN) for s in range(seeds)]
    names = ("p_value", "lag_m", "lag_m_error", "zero_path_m", "zero_path_m_error")
    p, lag, lag_error, zero, zero_error = np.array([[run[n] for n in names] for run in runs]).T
    return p, lag / lag_error, zero / zero_error


@pytest.mark.parametrize("seeds", [25, pytest.param(200, marks=pytest.mark.full)])
def test_the_errors_and_the_p_value_match_the_scatter(tmp_path, seeds):
    p, lag, zero = pulls(tmp_path, seeds)
    print(f"p < 0.05: {np.mean(p < 0.05):.3f}; rms pulls: {lag.std():.2f}, {zero.std():.2f}")
    assert stats.kstest(p, "uniform").pvalue > 0.001
    assert (lag.std(), zero.std()) == pytest.approx((1, 1), abs=0.08 + 2 / np.sqrt(seeds))
    assert reduce(table(tmp_path / "t.csv", noise=2e-3, lag=2e-3), **OWN).p_value < 1e-4


def test_the_command_writes_a_table_and_says_what_it_could_not_test(command, tmp_path):
    table(tmp_path / "t.csv", z=RISING, header="Z [mm],V (mV)")
    line = "reduce t.csv --delay z --signal v --delay-unit mm -o out/s.csv"
    status, out, _ = command(line)
    assert (status, "not tested: the table has strokes of one direction" in out) == (0, True)
    saved = read_table(tmp_path / "out/s.csv")
    assert saved["spectrum"].max() == pytest.approx(band(400), rel=0.01)
    assert "--overwrite" in command(line)[2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delay": "zz"}, "no column 'zz'. Did you mean 'z'"),
        ({"delay_unit": "feet"}, "'feet' is unknown"),
        ({"delay_unit": "cm"}, "contradicts the header's 'mm'"),
        ({"delay": ["z", "z"]}, "one signal column for each"),
        ({"half_width": 50}, "change half_width"),
        ({"half_width": -1}, "must be above 0"),
        ({"zero_path": 40}, "both sides of the zero path"),
    ],
)
def test_what_cannot_be_reduced(tmp_path, changes, message):
    with pytest.raises(pixiefw.ConfigError, match=message):
        reduce(table(tmp_path / "t.csv", header="z [mm],v"), **OWN | changes)


def test_noise_alone_is_not_a_spectrum(tmp_path):
    with pytest.raises(pixiefw.ConfigError, match="no channel stands above the noise"):
        reduce(table(tmp_path / "t.csv", noise=100), **OWN)


def saved(path, z, v, header="z,v"):
    np.savetxt(path, np.c_[z, v], delimiter=",", header=header, comments="")
    return path


def noise(size, rms=1e-4):
    return np.random.default_rng(0).normal(0, rms, size)


def assert_is_the_band(found, share=0.01):
    true = band(found.frequency[3:])
    np.testing.assert_allclose(found.spectrum[3:], true, atol=share * band(400))


@pytest.mark.parametrize("zero", [1.0, -9.3, 14.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_narrow_band_has_its_zero_path_at_the_top_of_its_envelope(tmp_path, zero, sign):
    z = np.arange(-150, 150) * 0.2
    phase = 2 * np.pi * (z - zero) / C_MM_GHZ
    v = sign * np.exp(-0.5 * (15 * phase) ** 2) * np.cos(150 * phase) + noise(z.size, 3e-3)
    found = reduce(saved(tmp_path / "t.csv", z, v), **OWN)
    assert 1e3 * found.zero_path_m == pytest.approx(zero, abs=2e-3)
    assert sign * found.spectrum.sel(frequency=150, method="nearest") > 0.02


@pytest.mark.parametrize("at", [5, 118, 120, 200])
@pytest.mark.parametrize("shape", [[30], [-0.2], [8, 3.2, 0.8]])
def test_a_glitch_is_named_and_mended(tmp_path, at, shape):
    v = fringes(RISING) + noise(RISING.size)
    v[at : at + len(shape)] += shape
    found = reduce(saved(tmp_path / "t.csv", RISING, v), **OWN)
    np.testing.assert_allclose(found.glitch_delays_m, [1e-3 * RISING[at]], atol=1e-9)
    assert abs(found.zero_path_m) < 5 * found.zero_path_m_error < 1e-4
    assert np.all(abs(found.spectrum - band(found.frequency))[3:] < 5 * found.spectrum_error[3:])
    assert_is_the_band(found, 0.05)


def test_glitches_can_be_kept(tmp_path):
    v = fringes(RISING) + noise(RISING.size) + 0.05 * (np.arange(RISING.size) == 150)
    found = reduce(saved(tmp_path / "t.csv", RISING, v), **OWN, deglitch=False)
    # One sample adds 2 × its height × the step / c to the modulus of every channel.
    assert found.glitches == 0
    flat = found.amplitude.sel(frequency=slice(1000, 1400))
    np.testing.assert_allclose(flat, 2 * 0.05 * 0.1 / C_MM_GHZ, rtol=0.06)


def dispersed(z_mm, phase_rad):
    ghz = np.arange(0, 900, 0.5)
    return np.cos(2 * np.pi * np.outer(z_mm, ghz) / C_MM_GHZ + phase_rad(ghz)) @ band(ghz) * 0.5


@pytest.mark.parametrize("start", [0, 90])
def test_a_curved_phase_is_corrected_with_two_sides_or_one(tmp_path, start):
    z = RISING[start:]
    v = dispersed(z, lambda ghz: 0.5 * ((ghz - 400) / 100) ** 2) + noise(z.size)
    found = reduce(saved(tmp_path / "t.csv", z, v), **OWN)
    assert (found.phase, found.sides) == ("curved", 1 if start else 2)
    assert_is_the_band(found, 0.02)


def test_the_amplitude_is_given_when_no_phase_fits(tmp_path):
    z = np.arange(-400, 400) * 0.1
    v = dispersed(z, lambda ghz: 1.2 * np.sin(ghz / 8)) + noise(z.size)
    found = reduce(saved(tmp_path / "t.csv", z, v), **OWN)
    assert (found.phase, "only the amplitude" in found.note) == ("none", True)
    assert found.spectrum.isnull().all()
    np.testing.assert_allclose(found.amplitude[3:], band(found.frequency[3:]), atol=band(400) / 20)


def test_steps_with_several_readings_and_a_jittering_encoder(tmp_path):
    z = np.repeat(RISING, 5)
    read = z + np.random.default_rng(1).normal(0, 5e-4, z.size)
    found = reduce(saved(tmp_path / "t.csv", read, fringes(z - 0.3) + noise(z.size)), **OWN)
    assert 1e3 * found.zero_path_m == pytest.approx(0.3, abs=1e-3)
    assert_is_the_band(found)


def test_a_scan_that_starts_at_the_zero_path_needs_to_be_told(tmp_path):
    path = table(tmp_path / "t.csv", z=RISING[120:])
    with pytest.raises(pixiefw.ConfigError, match="zero_path"):
        reduce(path, **OWN)
    assert_is_the_band(reduce(path, **OWN, zero_path=0))


def test_a_direction_that_is_dropped_leaves_its_lag_in_the_zero_path(tmp_path):
    z = np.r_[RISING, RISING[:100:-1] - 0.05]
    found = reduce(table(tmp_path / "t.csv", z=z, lag=0.1), **OWN)
    assert (found.reverse_strokes, "includes any lag" in found.note) == (0, True)
    assert 1e3 * found.zero_path_m == pytest.approx(0.1, abs=1e-4)


def test_the_command_counts_laser_fringes_and_draws(command, tmp_path):
    table(tmp_path / "t.csv", zero=0.3, scale=1e6 / 632.8, header="z (fringes),v")
    line = "reduce t.csv --delay z --signal v --delay-unit fringes"
    assert "give laser_nm" in command(line)[2]
    status, out, _ = command(f"{line} --laser-nm 632.8 --plot t.png")
    assert status == 0
    assert float(out.split("zero path")[1].split()[0]) == pytest.approx(0.3, abs=1e-4)
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "right"), [("[millimeters]", True), ("(microns)", False)])
def test_a_unit_in_words_is_held_against_the_one_given(tmp_path, name, right):
    path = table(tmp_path / "t.csv", z=RISING, header=f"z {name},v")
    with nullcontext() if right else pytest.raises(pixiefw.ConfigError, match="contradicts"):
        assert_is_the_band(reduce(path, **OWN))


def test_reduce_uses_no_plugin(tmp_path, monkeypatch):
    monkeypatch.delattr(Registry, "find")
    monkeypatch.setattr(PhaseFit, "solve", None)
    assert_is_the_band(reduce(table(tmp_path / "t.csv"), **OWN))
