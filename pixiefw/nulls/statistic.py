"""χ² of a null at each angular scale, with noise that is itself measured.

A null is a table y of (sample, band) values. Without a systematic error its rows are independent,
with a covariance C between the bands that is estimated from a finite number of noise draws.

1. Whiten the bands: w = y C^(−1/2).
2. Project w on the orthonormal templates T of each angular scale: a = Tᵀw. What no template
   takes is the scale "fine".
3. Find the spectra in which the sky leaks into the null (`_leaks`), and set them aside.
4. In the other spectra, |a|² would be χ² if C were exact. `_cell` allows for the error of C.
5. In the leaking spectra the noise says nothing of the error, so each template's amplitude is
   compared with the scatter between patches of sky (`_robust_scores`). Each adds one degree of
   freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.design.response import Channels
from pixiefw.nulls.design import Design, orthonormal

FINE, KNEE = "fine", "noise"
_ROBUST = ("mean", "sky", "ℓ 1–2")
"""Scales with few enough templates for their errors to come from the scatter of patches."""
_BRIGHT_SHARE = 0.05
_MARGIN, _FEWEST_PATCHES = 9.0, 4


@dataclass(frozen=True)
class Cell:
    """One null at one scale."""

    chi2: float
    dof: float
    log_p: float
    band_chi2: Floats
    """Minus its expectation."""


def chi2_log_p(chi2: float, dof: float) -> float:
    """Return ln p, also where p is too small for a float.

    There the tail is Γ(k, x)/Γ(k) ≈ x^(k − 1) e^(−x) / (Γ(k) (1 − (k − 1)/x)), with k = dof/2
    and x = χ²/2.
    """
    k, x = dof / 2, chi2 / 2
    if (p := special.gammaincc(k, x)) > 1e-290:
        return float(np.log(p))
    return float((k - 1) * np.log(x) - x - special.gammaln(k) - np.log1p(-(k - 1) / x))


def cells(
    values: Floats,
    covariance: Floats,
    draws: float,
    design: Design,
    scales: Sequence[str],
    *,
    leaky: bool,
    monitor: Floats | None,
) -> dict[str, Cell]:
    """Return the χ² at each scale of (sample, band) values, whose noise comes from so many draws.

    The sky leaks into the spectra that a `monitor` shows, and with `leaky` into those that
    scatter too much. There the errors come from the scatter, and fine scales are not tested.
    """
    sigma = np.sqrt(np.diag(covariance))
    power, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    # This root of the inverse keeps each whitened band nearest to its own frequencies.
    whiten = (vectors / np.sqrt(power)) @ vectors.T / sigma[:, None]
    white = values @ whiten
    fitted = {scale: columns.T @ white for scale, columns in design.templates.items()}
    rest = white - sum(design.templates[scale] @ part for scale, part in fitted.items())
    rest_count = len(white) - sum(map(len, fitted.values()))
    signs = [] if monitor is None else [monitor @ whiten]
    if leaky:  # the templates can absorb a leak, so the residual alone may not show it
        signs += [_roughness(white, design), rest]
    leaks = _leaks(signs, design.brightness, len(sigma), draws)
    clean = np.eye(len(leaks)) - leaks @ leaks.T
    free = len(leaks) - leaks.shape[1]
    robust = []
    for leak in leaks.T:
        robust.append(_robust_scores(white @ leak, signs[0] @ leak, monitor is None, design))
    found = {}
    for scale in scales:
        if scale == FINE and rest_count and not signs:
            found[scale] = _cell(rest, rest_count, clean, free, draws, np.zeros((0, len(clean))))
        elif len(fitted.get(scale, ())):
            extra = [
                np.outer(z[scale], v) for z, v in zip(robust, leaks.T, strict=True) if scale in z
            ]
            scores = np.vstack([np.zeros((0, len(clean))), *extra])
            if free or len(scores):
                part = fitted[scale] @ clean
                found[scale] = _cell(part, len(part), clean, free, draws, scores, leaks)
    return found


def _cell(
    white: Floats,
    count: int,
    clean: Floats,
    free: int,
    draws: float,
    scores: Floats,
    leaks: Floats | None = None,
) -> Cell:
    """Match a χ² to the mean and variance of the Hotelling–Lawley trace, and add normal scores.

    With q = `count` rows, p = `free` spectra, and a covariance from n = `draws`, the sum of
    squares T has, with s = n − p − 1,

        mean = q p n / s,      2 mean² / variance = q p (s + 1)(s − 2) / ((n − 1)(s + q))

    A χ² has 2 mean²/variance degrees of freedom, so T · dof/mean is taken as a χ² with that many.
    """
    spare = draws - free - 1
    mean = count * free * draws / spare
    dof = count * free * (spare + 1) * (spare - 2) / ((draws - 1) * (spare + count))
    by_band = np.square(white).sum(axis=0) * (dof / mean if free else 0)
    by_band += np.square(scores).sum(axis=0)
    expected = np.diag(clean) * (dof / max(free, 1))
    if leaks is not None and len(scores):
        expected = expected + np.square(leaks).mean(axis=1) * len(scores)
    chi2, dof = float(by_band.sum()), dof + len(scores)
    return Cell(chi2, dof, chi2_log_p(chi2, dof), by_band - expected)


def _leaks(signs: list[Floats], brightness: Floats, bands: int, draws: float) -> Floats:
    """Return the (band, k) spectral directions in which the scatter is more than noise.

    The eigenvalues of the covariance of r rows of whitened noise in b bands end near
    (1 + √(b/r))². A larger one is a leak. Each table is searched whole and then in its brightest
    samples, after the directions that are already known have been projected out.
    """
    found = np.zeros((bands, 0))
    bright = brightness >= np.quantile(brightness, 1 - _BRIGHT_SHARE)
    for part in (part for sign in signs for part in (sign, sign[bright])):
        part = part - part @ found @ found.T
        power, vectors = np.linalg.eigh(part.T @ part / len(part))
        # The Marchenko–Pastur edge of both samples, with room for its own scatter.
        edge = (1 + (np.sqrt(bands) + 1) * np.sqrt(1 / len(part) + 1 / draws)) ** 2
        found = np.hstack([found, vectors[:, power > edge]])
    return found


def _roughness(values: Floats, design: Design) -> Floats:
    """Return second differences along each row, with the variance that white values have."""
    row = np.nonzero(design.kept)[0]
    first, last = np.searchsorted(row, row), np.searchsorted(row, row, "right") - 1
    middle = np.clip(np.arange(row.size), first + 1, last - 1)
    before, at, after = (values.take(middle + step, 0, mode="clip") for step in (-1, 0, 1))
    return np.where((last - first < 2)[:, None], values, (before - 2 * at + after) / np.sqrt(6))


def _robust_scores(
    series: Floats, sign: Floats, bounded: bool, design: Design
) -> dict[str, Floats]:
    """Return normal scores of the templates in a series that the sky leaks into.

    Samples are weighted down by the scatter of `sign` in their patch, and each error comes from
    leaving out one patch at a time. A leak from the finest scales is no smoother than white,
    so if `sign` is its rough part the error is `bounded`, and a smooth signal stands out.

    For a template t of unit norm the amplitude is a = Σ t y. Patch g holds the share h_g = Σ_g t²
    of the template, and gives u_g = Σ_g t y of the amplitude. Then

        variance = Σ_g (u_g − h_g a)² / (1 − h_g),      freedom = 1/Σ_g h_g² − 1

    and a/√variance is turned from Student's t into a normal score. A clear detection is
    subtracted before the next scale, so that it does not inflate the errors there.
    """
    patch: Ints = np.unique(design.patch, return_inverse=True)[1]
    scatter = np.bincount(patch, sign**2) / np.bincount(patch)
    root = 1 / np.sqrt(1 + np.maximum(scatter, np.median(scatter)))[patch]
    series = series * root
    scores, known = {}, np.zeros((len(series), 0))
    for scale in (scale for scale in _ROBUST if scale in design.templates):
        columns = orthonormal(design.templates[scale] * root[:, None], known)
        known = np.hstack([known, columns])
        value = columns.T @ series
        share, pull = np.zeros((2, len(scatter), len(value)))
        np.add.at(share, patch, columns**2)
        np.add.at(pull, patch, columns * series[:, None])
        variance = np.sum((pull - share * value) ** 2 / np.maximum(1 - share, 1e-6), axis=0)
        freedom = np.maximum(1 / np.sum(share**2, axis=0) - 1, 1)
        if bounded:
            pull[:] = 0
            np.add.at(pull, patch, columns * (sign * root)[:, None])
            bound = _MARGIN * np.sum(pull**2, axis=0)
            variance = np.where(freedom < _FEWEST_PATCHES, variance, np.minimum(variance, bound))
        t = value / np.sqrt(np.maximum(variance, 1e-300))
        tail = np.maximum(special.stdtr(freedom, -abs(t)), 1e-300)
        scores[scale] = special.ndtri(tail)
        series = series - columns @ (value * (tail < 1e-6))
    return scores


def knee_cell(
    covariance: Floats, draws: float, channels: Channels, bands: Floats, part: str, most_hz: float
) -> tuple[Cell, float]:
    """Test, one-sided, that noise has its 1/f knee below `most_hz`; and return the knee.

    A band passes the frequency f of the samples with a power gain G(f), so its variance is

        white · Σ G(f) + pink · Σ G(f)/f,      knee = pink/white

    The two are fitted to the measured variances, whose covariance is 2C²/draws. The score is
    pink − most_hz · white over its error, which unlike the ratio is Gaussian.
    """
    setup = channels.setup
    samples = setup.instrument.samples_per_stroke
    kernels = getattr(channels.transform(np.eye(samples)), part) @ bands
    # The draws lie a quarter of the stroke rate to either side of its harmonics.
    gain = abs(np.fft.rfft(kernels, 4 * samples, axis=0)[1::2]) ** 2
    hz = (2 * np.arange(len(gain)) + 1) / (4 * setup.mission.stroke_s)
    variance = np.diag(covariance)
    shapes = np.array([gain.sum(axis=0), gain.T @ (1 / hz)]).T / variance[:, None]
    weight = draws / 2 * np.linalg.inv(covariance**2 / np.outer(variance, variance))
    shapes /= shapes[:, 0].mean()
    error = np.linalg.pinv(shapes.T @ weight @ shapes)
    white, pink = error @ shapes.T @ weight.sum(axis=1)
    lever = np.array([-most_hz, 1])
    score = float((pink - most_hz * white) / np.sqrt(lever @ error @ lever))
    over = np.maximum(1 - white * shapes @ [1, most_hz], 0) ** 2
    chi2 = max(score, 0) ** 2
    cell = Cell(chi2, 1, float(special.log_ndtr(-score)), chi2 * over / max(over.sum(), 1e-300))
    return cell, float(pink / white)
