"""A sky whose spectrum differs from pixel to pixel, as a short sum of spectra times maps.

The renderer takes terms of the form spectrum × pattern. With S(ν, p) known at a few
frequencies in every pixel p, the best sum of a given length is its truncated SVD:

    S(ν, p) ≈ r(ν) Σ_k u_k(ν) c_k(p)

Here r is the rms of S over the pixels. It is taken out first, so that faint frequencies are
as precise as bright ones. Between the frequencies, ln r and the u_k are splines in ln ν.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy.interpolate import make_interp_spline

from pixiefw.api import Component, Floats, Setup, Spectrum
from pixiefw.plugins.components.seds import Shape

log = logging.getLogger("pixiefw")

Term = tuple[Spectrum, Floats]
"""A spectrum and its pattern."""
Precision = Annotated[
    float,
    Field(
        ge=1e-8,
        le=0.1,
        description="Where the spectrum varies over the sky: the rms error of its expansion, "
        "relative to the rms over the pixels, at the worst frequency.",
    ),
]

_NODES, _DEGREE = 64, 7
_BLOCK = 4096


class Expanded(Component):
    """The keys of a component whose spectrum may differ from pixel to pixel."""

    precision: Precision = 1e-5
    band_ghz: tuple[PositiveFloat, PositiveFloat] = Field(
        (10.0, 6000.0), description="The frequencies between which that precision holds."
    )

    @model_validator(mode="after")
    def _band_rises(self) -> Self:
        if not 1.1 * self.band_ghz[0] <= self.band_ghz[1]:
            raise ValueError("band_ghz must be [low, high], with high at least 10% above low")
        return self

    def _varies(self) -> bool:
        """Return whether the spectrum differs between pixels."""
        return True

    def check(self, setup: Setup) -> None:
        """Refuse an instrument that sees frequencies outside the expansion."""
        passband, (low_ghz, high_ghz) = setup.instrument.passband, self.band_ghz
        if self._varies() and (passband.low_ghz < low_ghz or passband.high_ghz > high_ghz):
            raise ValueError(
                f"the passband, {passband.low_ghz:g} to {passband.high_ghz:g} GHz, reaches "
                f"outside band_ghz = [{low_ghz:g}, {high_ghz:g}]; widen band_ghz"
            )

    def _nodes_ghz(self, count: int) -> Floats:
        """Return Chebyshev points in ln ν. They crowd at the ends, where splines err most."""
        low, high = np.log(self.band_ghz)
        shares = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        return np.asarray(np.exp(low + (high - low) * shares))

    def _terms(
        self, family: Callable[..., Shape], pivot_ghz: float, *parameters: Floats | float
    ) -> Iterator[Term]:
        """Yield the terms of a spectrum over its value at the pivot, for maps of its parameters."""
        ghz = self._nodes_ghz(_NODES)
        flat = [np.ravel(values) for values in np.broadcast_arrays(*parameters)]

        def blocks() -> Iterator[Floats]:
            for start in range(0, flat[0].size, _BLOCK):
                shape = family(*(values[start : start + _BLOCK] for values in flat))
                yield shape(ghz[:, None]) / shape(np.array([pivot_ghz]))

        spectra, weights = leading_spectra(ghz, condensed(blocks()), self.precision, _DEGREE)
        if len(spectra) > _NODES // 2:
            raise ValueError(
                f"the spectra differ too much for precision = {self.precision:g}; "
                "raise it, or narrow band_ghz"
            )
        patterns = np.concatenate([weights @ block for block in blocks()], axis=1)
        grid = np.broadcast_shapes(*map(np.shape, parameters))
        yield from zip(spectra, patterns.reshape(-1, *grid), strict=True)


def condensed(blocks: Iterable[Floats]) -> Floats:
    """Return a table of (frequency, pixel), given in blocks of pixels, rotated into few columns.

    This is a QR decomposition. It keeps the singular values and the spectra of the whole table.
    """
    triangle: Any = None
    for block in blocks:
        rows = block.T if triangle is None else np.concatenate([triangle, block.T])
        triangle = np.linalg.qr(rows, mode="r")
    return np.asarray(triangle.T)


def leading_spectra(
    ghz: Floats, table: Floats, precision: float, degree: int
) -> tuple[list[Spectrum], Floats]:
    """Return the fewest spectra that reach a precision, and the weights that give their maps.

    Parameters
    ----------
    ghz
        The frequencies, rising.
    table
        S as (frequency, pixel), or any rotation of its pixels.
    precision
        The rms error over the rms of S, at the worst frequency.
    degree
        Of the splines between the frequencies.

    Returns
    -------
    spectra, weights
        The pattern of ``spectra[k]`` is ``weights[k] @ S``.
    """
    rms = np.linalg.norm(table, axis=1)
    if not (usable := np.isfinite(rms) & (rms > 0)).all():
        raise ValueError(
            f"the sky is zero everywhere, or not finite, at {ghz[~usable][0]:.4g} GHz, "
            "so its spectrum cannot be interpolated there"
        )
    vectors, sizes, _ = np.linalg.svd(table / rms[:, None], full_matrices=False)
    # The error at each frequency if the terms from k on are left out.
    errors = np.sqrt(np.cumsum((vectors * sizes)[:, ::-1] ** 2, axis=1))[:, ::-1]
    vectors = vectors[:, errors.max(axis=0) > precision]
    # The signs of an SVD are arbitrary, and must not depend on the machine.
    vectors *= np.where(vectors[0] < 0, -1, 1)
    level = rms / rms.max()
    spectra = [Spectrum(_Curve(ghz, level, vector, degree)) for vector in vectors.T]
    return spectra, vectors.T / level


def interpolation_error(ghz: Floats, table: Floats, degree: int) -> tuple[float, float]:
    """Return the worst relative error of predicting one frequency from the others, and where.

    The gap is then twice as wide as it really is, so the true error is usually far smaller.
    """
    rms = np.linalg.norm(table, axis=1)
    nodes, rows = np.log(ghz), np.column_stack([np.log(rms), table / rms[:, None]])
    errors = {}
    for place in range(1, ghz.size - 1):
        rest = np.arange(ghz.size) != place
        spline = make_interp_spline(nodes[rest], rows[rest], k=min(degree, ghz.size - 2))
        log_rms, *direction = spline(nodes[place])
        missed = np.exp(log_rms) * np.array(direction) - table[place]
        errors[float(np.linalg.norm(missed) / rms[place])] = float(ghz[place])
    return max(errors.items())


class _Curve:
    """r(ν) u(ν). Beyond the ends, r goes on as a power law and u keeps its last value."""

    def __init__(self, ghz: Floats, level: Floats, vector: Floats, degree: int) -> None:
        nodes = np.log(ghz)
        self._ends = nodes[[0, -1]]
        self._spline = make_interp_spline(
            nodes, np.array([np.log(level), vector]).T, k=min(degree, ghz.size - 1)
        )
        self._slopes = self._spline(self._ends, nu=1)[:, 0]
        self._last = np.zeros(0), np.zeros(0)

    def __call__(self, ghz: Floats) -> Floats:
        # The renderer asks for the same frequencies in every scan.
        known_ghz, values = self._last
        if not np.array_equal(known_ghz, ghz):
            place = np.log(np.maximum(ghz, 1e-3))
            inside = np.clip(place, *self._ends)
            log_level, vector = np.moveaxis(self._spline(inside), -1, 0)
            beyond = (place - inside) * np.where(place < inside, *self._slopes)
            values = np.exp(log_level + beyond) * vector
            self._last = np.array(ghz), values
        return values.copy()
