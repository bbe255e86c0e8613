"""Skies whose spectrum differs from pixel to pixel, against the spectrum of each pixel."""

import json
import sys

import healpy as hp
import numpy as np
import pytest
import reference as ref
from helpers import rms, tiny
from hypothesis import given, settings
from hypothesis import strategies as st

import pixiefw
from pixiefw.plugins.components.foregrounds import Dust, SpinningDust, Synchrotron
from pixiefw.plugins.components.frequency_maps import FrequencyMaps
from pixiefw.plugins.components.map import Map
from pixiefw.plugins.components.pysm import Pysm

NSIDE, LMAX = 8, 16
GHZ = np.geomspace(10, 6000, 23)
X, Y, Z = hp.pix2vec(NSIDE, np.arange(768))
AMPLITUDE = hp.alm2map(ref.random_alm(6, seed=2), NSIDE)
BETA, KELVIN, INDEX = 1.5 + 0.1 * X, 20 + 3 * Y * Z + Z, -1 + 0.1 * Y


def write(path, maps, coord="E", **options):
    hp.write_map(path, maps, dtype=float, coord=coord, overwrite=True, **options)
    return path


def greybody(ghz, beta=BETA, kelvin=KELVIN):
    return (ghz / 353) ** beta * ref.planck(ghz, kelvin) / ref.planck(353.0, kelvin)


def alm_at(component, ghz, lmax=LMAX):
    emissions = list(component.emissions(lmax, None))
    return sum(e.spectrum.continuum(np.array(ghz, float))[:, None, None] * e.alm for e in emissions)


def analysed(maps, lmax=LMAX):
    return hp.map2alm(maps, lmax=lmax, iter=30)


def errors(found, expected):
    return [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, expected, strict=True)]


def dust_map(folder, beta=BETA, kelvin=KELVIN, **keys):
    path = write(folder / "dust.fits", AMPLITUDE, column_units="Jy/sr")
    both = write(folder / "both.fits", [beta, kelvin], column_names=["BETA", "TEMP"])
    maps = {"beta": {"path": both, "column": "BETA"}, "temperature_k": {"path": both, "column": 1}}
    return Map(**{"path": path, "sed": "dust", "frequency_ghz": 353} | maps | keys)


@settings(max_examples=6)
@given(st.floats(0, 0.5), st.floats(0, 0.3), st.floats(10, 60), st.sampled_from([1e-3, 1e-5, 1e-7]))
def test_the_expansion_has_its_stated_precision(tmp_path_factory, spread, share, mean_k, precision):
    beta, kelvin = 1.5 + spread * X, mean_k * (1 + share * Y)
    part = dust_map(tmp_path_factory.mktemp("maps"), beta, kelvin, precision=precision)
    expected = [analysed(AMPLITUDE * greybody(ghz, beta, kelvin)) for ghz in GHZ]
    # The amplitude weights the pixels unequally, which the stated precision does not.
    assert max(errors(alm_at(part, GHZ), expected)) < 2 * precision


def test_a_lower_precision_takes_fewer_terms(tmp_path):
    counts = [len(list(dust_map(tmp_path, precision=p).emissions(4, None))) for p in (1e-2, 1e-6)]
    assert 1 < counts[0] < counts[1] < 16


def test_a_uniform_map_is_the_number(tmp_path):
    as_map = dust_map(tmp_path, 1.6 + 0 * X, temperature_k=19)
    as_number = as_map.model_copy(update={"beta": 1.6})
    assert len(list(as_map.emissions(LMAX, None))) == 1
    assert max(errors(alm_at(as_map, GHZ), alm_at(as_number, GHZ))) < 1e-8


def test_a_finer_map_in_another_frame_scales_a_smoothed_map_once_it_is_sharp_again(tmp_path):
    alm = ref.random_alm(6, seed=2)
    path = write(tmp_path / "s.fits", hp.alm2map(alm.copy(), NSIDE, fwhm=0.3), column_units="Jy/sr")
    galactic = hp.pix2vec(32, np.arange(12288), nest=True)
    index = write(tmp_path / "i.fits", -3 + 0.3 * galactic[2], "G", nest=True)
    part = Map(
        path=path,
        sed="synchrotron",
        frequency_ghz=30,
        fwhm_deg=np.degrees(0.3),
        index={"path": index, "defined_in": "K_RJ"},
    )
    height = hp.Rotator(coord="EG")(hp.pix2vec(32, np.arange(12288)))[2]
    expected = analysed(hp.alm2map(alm, 32) * 10 ** (-1 + 0.3 * height))
    assert errors(alm_at(part, [300]), [expected])[0] < 3e-3


@pytest.mark.parametrize(
    ("key", "values", "table", "message"),
    [
        ("index", INDEX - 2, {}, 'add defined_in = "K_RJ"'),
        ("beta", KELVIN, {}, "must be from -1 to 5; check the column"),
        ("temperature_k", KELVIN * 1e3, {}, "check the column and its unit"),
        ("beta", np.where(Z > 0.9, hp.UNSEEN, BETA), {}, "pixels hold no data; add missing"),
        ("beta", [BETA] * 3, {}, "has several maps; add column"),
        ("beta", BETA, {"colum": 0}, r"beta\.colum: unknown key. Did you mean 'column'"),
    ],
)
def test_a_doubtful_parameter_map_is_refused(tmp_path, key, values, table, message):
    part = {"type": "map", "sed": "synchrotron" if key == "index" else "dust", "frequency_ghz": 90}
    part["path"] = write(tmp_path / "m.fits", AMPLITUDE, column_units="Jy/sr")
    part[key] = {"path": write(tmp_path / "p.fits", values)} | table
    with pytest.raises(pixiefw.ConfigError, match=message):
        pixiefw.check(tiny(source={"components": [part]}))


def test_missing_parameters_take_the_given_value(tmp_path):
    holed = write(tmp_path / "p.fits", np.where(Z > 0.9, hp.UNSEEN, BETA))
    part = dust_map(tmp_path, temperature_k=20)
    part = Map(**dict(part) | {"beta": {"path": holed, "missing": 2}})
    expected = analysed(AMPLITUDE * greybody(100.0, np.where(Z > 0.9, 2, BETA), 20.0))
    assert errors(alm_at(part, [100]), [expected])[0] < 2e-5


def test_a_passband_outside_the_expansion_is_refused(tmp_path):
    with pytest.raises(pixiefw.ConfigError, match="widen band_ghz"):
        pixiefw.check(tiny(source={"components": [dust_map(tmp_path, band_ghz=(30, 6000))]}))


def test_a_store_records_the_parameter_maps(tmp_path):
    results = pixiefw.run(tiny(source={"components": [dust_map(tmp_path)]}), workers=1)
    assert str(tmp_path / "both.fits") in json.loads(results.attrs["inputs"])
    again = pixiefw.load_config(json.loads(results.attrs["config"]))
    assert again.source.components == (dust_map(tmp_path),)


def frequency_maps(folder, ghz, **keys):
    """Write dust in two units and two frames by turns."""
    paths = []
    for place, value in enumerate(ghz):
        maps, cards = AMPLITUDE * greybody(value), {"column_units": "Jy/sr"}
        if place % 2 and value < 1000:
            alm = hp.Rotator(coord="EG").rotate_alm(analysed(maps / ref.dplanck(value)))
            maps, cards = hp.alm2map(alm, 16), {"column_units": "K_CMB", "coord": "G"}
        paths.append(write(folder / f"{place}.fits", maps, **cards))
    return FrequencyMaps(paths=paths, frequencies_ghz=ghz, **keys)


def test_maps_at_many_frequencies_are_interpolated_within_the_reported_error(tmp_path, caplog):
    ghz = np.geomspace(1000, 10, 12)
    between = np.sqrt(ghz[1:] * ghz[:-1])
    found = alm_at(frequency_maps(tmp_path, ghz), [*ghz, *between])
    missed = errors(found, [analysed(AMPLITUDE * greybody(g)) for g in [*ghz, *between]])
    assert max(missed[:12]) < 3e-5
    (record,) = caplog.records
    assert max(missed[12:]) < record.args[-1] / 100 < 0.02


def test_the_sky_beyond_the_maps_is_not_guessed(tmp_path):
    with pytest.raises(pixiefw.ConfigError, match='add maps, or outside = "zero"'):
        pixiefw.check(tiny(source={"components": [frequency_maps(tmp_path, [60, 80, 100])]}))
    part = frequency_maps(tmp_path, [60, 80, 100], outside="zero")
    below, first, above = np.linalg.norm(alm_at(part, [48, 60, 125]), axis=(1, 2))
    assert max(below, above) < 1e-9 * first
    assert first == pytest.approx(np.linalg.norm(analysed(AMPLITUDE * greybody(60.0))), rel=1e-4)


@pytest.fixture
def models(tmp_path, monkeypatch):
    """Dust and synchrotron, as PySM's d1 and s1 define them."""
    pysm3 = pytest.importorskip("pysm3")
    # PySM's own loops, without the half minute that numba takes to compile them.
    for module in (pysm3.models.dust, pysm3.models.power_law, pysm3.utils):
        for name, value in list(vars(module).items()):
            monkeypatch.setattr(module, name, getattr(value, "py_func", value))
    maps = dict(zip("IQU", AMPLITUDE, strict=True))
    maps |= {"mbb_index": BETA, "mbb_temperature": KELVIN, "pl_index": INDEX - 2}
    files = {f"map_{k}": str(write(tmp_path / f"{k}.fits", v)) for k, v in maps.items()}
    shared = {f"map_{s}": files[f"map_{s}"] for s in "IQU"} | {f"unit_{s}": "uK_RJ" for s in "IQU"}
    dust = {key: path for key, path in files.items() if "mbb" in key}
    dust |= {"class": "ModifiedBlackBody", "unit_mbb_temperature": "K"}
    synchrotron = {"class": "PowerLaw", "map_pl_index": files["map_pl_index"]}
    return {
        "dust": shared | dust | {"freq_ref_I": "353 GHz", "freq_ref_P": "353 GHz"},
        "synchrotron": shared | synchrotron | {"freq_ref_I": "30 GHz", "freq_ref_P": "30 GHz"},
    }


def test_a_pysm_sky_is_its_own_formula(models, caplog):
    import pysm3

    def expected(ghz):
        jy_sr = 2e-6 * 1.380649e-23 * 1e26 * (np.array([353e9, 30e9]) / 299_792_458) ** 2
        maps = AMPLITUDE * (jy_sr[0] * greybody(ghz) + jy_sr[1] * (ghz / 30) ** INDEX)
        return hp.Rotator(coord="GE").rotate_alm(analysed(maps))

    sky = pysm3.Sky(NSIDE, component_config=models, output_unit="uK_CMB")
    for part in (Pysm(sky=sky), Pysm(models=models, nside=NSIDE)):
        assert max(errors(alm_at(part, GHZ), map(expected, GHZ))) < 2e-5
    assert not caplog.records


def test_pysm_presets_are_found_in_a_local_folder(models, tmp_path, monkeypatch):
    (tmp_path / "pysm_2").mkdir()
    write(tmp_path / "pysm_2" / "ff_t_new.fits", AMPLITUDE[0])
    monkeypatch.setenv("PYSM_LOCAL_DATA", str(tmp_path))
    low, high = alm_at(Pysm(presets=["f1"], nside=NSIDE), [30, 300])
    assert errors([high], [low * 10**-0.14])[0] < 1e-6
    with pytest.raises(ValueError, match="no preset 'd99'"):
        alm_at(Pysm(presets=["d99"], nside=NSIDE), [30])


def test_a_store_tells_one_pysm_sky_from_another(models, tmp_path):
    import pysm3

    def config(*names):
        sky = pysm3.Sky(NSIDE, component_config={name: models[name] for name in names})
        return tiny(source={"components": [Pysm(sky=sky)]})

    stored = pixiefw.run(config("dust"), tmp_path / "out", workers=1).attrs["config"]
    same, other = (pixiefw.load_config(config(name)).model_dump_json() for name in models)
    assert same == stored != other
    with pytest.raises(ValueError, match="given in Python"):
        alm_at(Pysm(sky=json.loads(stored)["source"]["components"][0]["sky"]), [30])


def test_what_a_smooth_curve_cannot_follow_is_reported(models, caplog):
    import pysm3

    class Corner(pysm3.Model):
        def get_emission(self, frequency, weights=None):
            return AMPLITUDE * max(frequency.value / 100, 1) * pysm3.units.uK_RJ

    class COLines(Corner):
        pass

    found = alm_at(Pysm(sky=pysm3.Sky(component_objects=[Corner(NSIDE)])), [50, 100])
    (record,) = caplog.records
    assert record.args[1] == pytest.approx(100, rel=0.03)
    assert errors([found[1]], [4 * found[0]])[0] < record.args[2] / 100
    with pytest.raises(ValueError, match="CO lines cannot be used"):
        alm_at(Pysm(sky=pysm3.Sky(component_objects=[COLines(NSIDE)])), [30])


def test_without_pysm_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pysm3", None)
    with pytest.raises(ValueError, match=r"pixiefw\[pysm\]"):
        alm_at(Pysm(presets=["d1"], nside=NSIDE), [30])


def test_scatter_in_the_dust_has_the_size_asked_for():
    def shift(ghz, **keys):
        """Return ln of the intensity over that without scatter, in each pixel."""
        found, plain = (alm_at(Dust(**given), ghz, 40)[:, 0] for given in (keys, {}))
        return [np.log(smoothed(a) / smoothed(b)) for a, b in zip(found, plain, strict=True)]

    low, pivot = shift([35.3, 353], beta_scatter=0.05)
    assert rms(low) / np.log(10) == pytest.approx(0.05, rel=0.3)
    assert abs(pivot).max() < 1e-3
    (high,) = shift([2000], temperature_scatter_k=1.0)
    slope = np.log(greybody(2000.0, 0, 21.5) / greybody(2000.0, 0, 20.5))
    assert rms(high) / slope == pytest.approx(1.0, rel=0.3)


def smoothed(alm):
    return hp.alm2map(hp.smoothalm(alm, fwhm=0.15, inplace=False), 16)


def test_scatter_in_the_synchrotron_is_the_same_sky_at_any_lmax():
    part = Synchrotron(index_scatter=0.1)
    (low, pivot), (higher, _) = (alm_at(part, [10, 100], lmax) for lmax in (20, 40))
    assert errors([low], [[hp.resize_alm(a, 40, 40, 20, 20) for a in higher]])[0] < 1e-4
    plain_low, plain_pivot = alm_at(Synchrotron(), [10, 100], 40)
    assert errors([pivot], [[hp.resize_alm(a, 40, 40, 20, 20) for a in plain_pivot]])[0] < 2e-5
    shift = np.log(smoothed(higher[0]) / smoothed(plain_low[0]))
    assert rms(shift) / np.log(10) == pytest.approx(0.1, rel=0.3)


def test_spinning_dust_peaks_where_it_should_and_follows_the_dust():
    (found,), (dust,) = (part.emissions(8, None) for part in (SpinningDust(), Dust()))
    values = found.spectrum.continuum(23.6 * np.exp([-0.6, 0, 0.6]))
    np.testing.assert_allclose(values, 1500 * np.exp([-0.5, 0, -0.5]))
    np.testing.assert_allclose(found.alm[0], dust.alm[0])
