"""The estimator of μ, y and the CMB's temperature."""

from pixiefw.api import SpectrumEstimator


class Distortions(SpectrumEstimator):
    """μ, y and ΔT from the sky's mean spectrum, with the calibrator in.

        I = B(T + ΔT) − B(T) + T ∂B/∂T [ y (x coth(x/2) − 4) + μ (1/2.1923 − 1/x) ] + foregrounds

    with T = 2.725 K and x = hν/kT. The model `pixels` learns the Galaxy's spectra from the
    differences between parts of the sky. `moments` expands each foreground in its spectral
    parameters. `greybody` fits one spectrum of each kind, and `linear` does so to first order
    about fixed values. `estimates/<label>` also holds the mean `spectrum`, its `noise` and the
    `residual`, in Jy/sr on `frequency`.
    """

    name = "distortions"
