import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import tiny

import pixiefw
from pixiefw.api import cmb_spectra
from pixiefw.readers.power_spectra import read_power_spectra


def spectra(path, header, **keys):
    path.write_text(f"{header}\n2,6,0\n3,12,0\n", encoding="utf-8")
    config = tiny(source={"components": [{"type": "cmb", "path": path} | keys]})
    return pixiefw.load_config(config).source.components[0].power_spectra(3)[0, 2:]


def test_a_header_says_what_its_spectra_are_and_is_not_contradicted(tmp_path):
    path = tmp_path / "t.csv"
    for header, keys in [
        ("ℓ,D_ℓ^TT (µK²),D_ℓ^EE (µK²)", {}),
        ("L,TT,EE", {"quantity": "Dℓ", "unit": "μK^2"}),
    ]:
        np.testing.assert_allclose(spectra(path, header, **keys), 2e-12 * np.pi)
    np.testing.assert_allclose(spectra(path, "ell,Cl TT,x", unit="K2"), [6, 12])
    for header, keys, message in [
        ("l,Dl_TT,x", {"quantity": "Cl", "unit": "K2"}, "'Cl' contradicts the header's 'Dl'"),
        ("l,TT [K^2],x", {"quantity": "Cl", "unit": "uK2"}, "contradicts the header's 'K2'"),
        ("l,TT,x", {"unit": "K2"}, 'add quantity = "Dl" or "Cl"'),
        ("l,Dl_TT,Cl_EE", {"unit": "K2"}, "mix Cl and Dl"),
    ]:
        with pytest.raises(ValueError, match=message):
            spectra(path, header, **keys)


LMAX = 300
CL = cmb_spectra(LMAX, "lensed")
ELL = np.arange(LMAX + 1)


def class_file(path, title, factor):
    tt, ee, bb, te = CL * ELL * (ELL + 1) / (2 * np.pi) * factor
    header = (
        f"{title}\nfor l=2 to {LMAX}, i.e. number of multipoles equal to {LMAX - 1}\n\n"
        "-> for the lensing potential, C_l^dd (deflection) = l(l+1) C_l^phi-phi\n\n"
        "1:l     2:TT     3:EE     4:TE     5:BB     6:phiphi     7:TPhi     8:Ephi"
    )
    np.savetxt(path, np.array([ELL, tt, ee, te, bb, tt, -tt, te]).T[2:], header=header)
    return path


def test_class_states_its_quantity_and_unit_in_its_title(tmp_path):
    title = "total lensed [l(l+1)/2pi] C_l's"
    path = class_file(tmp_path / "camb.dat", f"{title} (units: [microK]^2)", 1e12)
    np.testing.assert_allclose(read_power_spectra(path, LMAX), CL)
    path = class_file(tmp_path / "class.dat", f"dimensionless {title}", 2.7255**-2)
    np.testing.assert_allclose(read_power_spectra(path, LMAX), CL)
    for keys, stated in (({"unit": "K2"}, "dimensionless"), ({"quantity": "Cl"}, "Dl")):
        with pytest.raises(pixiefw.ConfigError, match=f"contradicts the header's '{stated}'"):
            read_power_spectra(path, LMAX, **keys)


@pytest.mark.parametrize("name", ["cl.fits", "cl.fits.gz"])
@pytest.mark.parametrize("count", [1, 4, 6])
def test_what_healpy_writes(tmp_path, caplog, name, count):
    hp.write_cl(tmp_path / name, np.array([*CL, CL[3], CL[3]])[:count] * 1e12)
    found = read_power_spectra(tmp_path / name, LMAX, unit="uK2")
    np.testing.assert_allclose(found, CL * (np.arange(4) < count)[:, None])
    assert ("EB and TB not used" in caplog.text) == (count == 6)
    with pytest.raises(pixiefw.ConfigError, match="gives no unit"):
        read_power_spectra(tmp_path / name, LMAX)


@pytest.mark.parametrize(
    ("kind", "form", "names"),
    [
        (fits.TableHDU, "E24.16", ["TEMPERATURE", "GRADIENT", "CURL", "G-T"]),
        (fits.BinTableHDU, "D", ["Temperature C_l", "E-mode C_l", "B-mode C_l", "T-E cross-corr."]),
    ],
    ids=["Fortran", "C++"],
)
@pytest.mark.filterwarnings("ignore:It is strongly recommended")
def test_what_the_healpix_libraries_write(tmp_path, kind, form, names):
    columns = [
        fits.Column(n, form, "Kelvin-squared", array=c) for n, c in zip(names, CL, strict=True)
    ]
    kind.from_columns(columns).writeto(path := tmp_path / "cl.fits")
    np.testing.assert_allclose(read_power_spectra(path, LMAX), CL)
    with pytest.raises(pixiefw.ConfigError, match="contradicts the header's 'K2'"):
        read_power_spectra(path, LMAX, unit="uK2")
    with pytest.raises(pixiefw.ConfigError, match="contradicts `columns`"):
        read_power_spectra(path, LMAX, columns=["TT", "TE", "EE", "BB"])


def test_a_map_or_a_cut_file_is_not_a_spectrum(tmp_path):
    hp.write_map(tmp_path / "m.fits", np.ones(48), dtype=float)
    with pytest.raises(pixiefw.ConfigError, match="is a map, not a power spectrum"):
        read_power_spectra(tmp_path / "m.fits", 8, unit="K2")
    hp.write_cl(path := tmp_path / "cl.fits.gz", CL)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(pixiefw.ConfigError, match="gzip file is cut short"):
        read_power_spectra(path, 8, unit="K2")


@pytest.mark.parametrize("seed", range(5))
def test_noise_in_a_measured_spectrum_is_clipped_and_reported(tmp_path, caplog, seed):
    noise = (
        np.random.default_rng(seed).normal(size=CL.shape) * CL[:, 100:101] * [[1], [1], [9], [1]]
    )
    hp.write_cl(path := tmp_path / "cl.fits", measured := CL + noise)
    tt, ee, bb, te = found = read_power_spectra(path, LMAX, unit="K2")
    np.testing.assert_array_equal([tt[2:], ee[2:], bb[2:]], np.maximum(measured[:3, 2:], 0))
    assert (te**2 <= 1.001 * tt * ee).all()
    possible = (measured[:3] > 0).all(axis=0) & (measured[3] ** 2 < measured[0] * measured[1])
    np.testing.assert_array_equal(found[:, possible & (ELL > 1)], measured[:, possible & (ELL > 1)])
    assert "which adds power" in caplog.text


def test_negative_values_past_lmax_need_no_word(tmp_path, caplog):
    hp.write_cl(path := tmp_path / "cl.fits", np.where(ELL > 200, -1e-18, CL))
    np.testing.assert_array_equal(read_power_spectra(path, 200, unit="K2"), CL[:, :201])
    assert not caplog.text


@pytest.mark.parametrize("order", [[0, 3, 1, 2], [0, 1, 3, 2], [3, 0, 1, 2], [1, 2, 2, 0]])
def test_a_wrong_order_is_not_taken_for_noise(tmp_path, order):
    hp.write_cl(path := tmp_path / "cl.fits", CL[order])
    with pytest.raises(pixiefw.ConfigError, match="check the column order"):
        read_power_spectra(path, 16, unit="K2")
