"""Write pixiefw/data/cmb_spectra.csv. Needs CAMB: pip install camb."""

from pathlib import Path

import camb
import numpy as np

LMAX = 3000
PLANCK_2018 = {
    "H0": 67.32117,
    "ombh2": 0.0223828,
    "omch2": 0.1201075,
    "tau": 0.05430842,
    "As": 2.100549e-9,
    "ns": 0.9660499,
    "mnu": 0.06,
}

params = camb.set_params(
    **PLANCK_2018, r=1.0, nt=0.0, WantTensors=True, lmax=LMAX + 500, lens_potential_accuracy=2
)
params.max_l_tensor, params.max_eta_k_tensor = LMAX, 2.0 * LMAX
spectra = camb.get_results(params).get_cmb_power_spectra(CMB_unit="muK")
ell = np.r_[2:50, 50:600:5, 600 : LMAX + 1 : 20]
names = [f"{kind}_{pair}" for kind in ("lensed", "tensor") for pair in ("tt", "ee", "bb", "te")]
np.savetxt(
    Path(__file__).parents[1] / "pixiefw" / "data" / "cmb_spectra.csv",
    np.column_stack([ell, spectra["lensed_scalar"][ell], spectra["tensor"][ell]]),
    fmt=["%d"] + ["%.5g"] * 8,
    delimiter=",",
    header=(
        f"D_ell in uK^2 from CAMB {camb.__version__}, written by scripts/make_cmb_table.py.\n"
        "Planck 2018 best fit. Tensors: r = 1 at 0.05/Mpc, with no tilt.\n"
        + ",".join(["ell", *names])
    ),
)
