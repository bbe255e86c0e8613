"""The y distortion from hot electrons, exact in their temperature.

In the rest frame of an electron of speed β, a photon comes in at the cosine μ′ to the motion
and leaves at μ, with Thomson's probability (3/8) [1 + μ²μ′² + (1 − μ²)(1 − μ′²)/2] dμ′. What
leaves is a blackbody again, at T′ = T (1 + βμ)/(1 + βμ′). So, for one scattering (Wright 1979),

    ΔI = τ ⟨B(T′) − B(T)⟩,    τ = y/θ,    θ = kT_e/mc²

The average is over μ with the weight dμ / [2γ⁴ (1 + βμ)³], which is the rate of collisions in
the observer's frame, and over the Maxwell–Jüttner distribution of γ. The usual series in θ is
not used, since it diverges at the high frequencies that the instrument sees.
"""

from functools import lru_cache

import numpy as np
from scipy.special import roots_genlaguerre, roots_legendre

from pixiefw.api import REFERENCE_K, Floats, blackbody

_ELECTRON_KEV = 510.99895
_SPEEDS, _COSINES = 12, 20


def y_distortion(ghz: Floats, electron_kev: float) -> Floats:
    """Return ΔI in Jy/sr for y = 1."""
    values = _cached(np.asarray(ghz, float).tobytes(), electron_kev / _ELECTRON_KEV)
    return values.reshape(np.shape(ghz))


# The renderer asks for the same frequencies in every scan.
@lru_cache(maxsize=16)
def _cached(frequencies: bytes, theta: float) -> Floats:
    ghz = np.frombuffer(frequencies)[:, None]
    # With γ = 1 + θu, the electrons are distributed as √u e^(−u) γ √(1 + γ) du.
    u, share = roots_genlaguerre(_SPEEDS, 0.5)
    gamma = 1 + theta * u
    share *= gamma * np.sqrt(1 + gamma)
    speed = np.sqrt(theta * u * (1 + gamma)) / gamma
    cosine, step = roots_legendre(_COSINES)
    out, into = cosine[:, None], cosine
    thomson = 3 / 8 * (1 + (out * into) ** 2 + (1 - out**2) * (1 - into**2) / 2)
    total = np.zeros(ghz.size)
    for beta, weight in zip(speed, share / share.sum() / (2 * gamma**4), strict=True):
        rate = weight * np.outer(step, step) * thomson / (1 + beta * out) ** 3
        kelvin = REFERENCE_K * (1 + beta * out) / (1 + beta * into)
        total += (blackbody(ghz, kelvin.ravel()) - blackbody(ghz)) @ rate.ravel()
    total /= theta
    total.flags.writeable = False
    return total
