import numpy as np
import pytest
from helpers import tiny

import pixiefw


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
