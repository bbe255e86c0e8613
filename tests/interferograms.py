"""Random interferograms with known answers, by direct sums that share no code with `reduce`."""

from dataclasses import dataclass

import numpy as np

import pixiefw

RAD_PER_GHZ_MM = 2 * np.pi / 299.792458
SHAPES = ("gaussian", "box", "thermal", "double", "absorbed", "line")
RANGES = ("even", "even", "uneven", "one_sided", "one_sided", "edge")
SAMPLINGS = ("even", "even", "steps", "gaps", "cosine")


@dataclass
class Case:
    """A band with a phase, scanned over a range of delay."""

    kinds: dict
    ghz: np.ndarray
    spectrum: np.ndarray
    zero_mm: float
    lag_mm: float
    glitches_mm: list
    rows: np.ndarray

    def reduce(self, path, **options):
        np.savetxt(path, self.rows, "%.10g", ",", header="z,v", comments="")
        return pixiefw.reduce(path, delay="z", signal="v", delay_unit="mm", **options)

    def true_spectrum(self, found):
        """Return the spectrum as the window and the channels of a result see it."""
        half_mm, ghz = 1e3 * float(found.half_width_m), found.frequency.values
        z = (np.arange(ghz.size) + 0.5) * half_mm / ghz.size
        fringes = np.cos(RAD_PER_GHZ_MM * np.outer(z, self.ghz)) @ self.spectrum
        window = (1 - (z / half_mm) ** 4) ** 2
        fringes = (fringes - np.average(fringes, weights=window)) * window
        return np.cos(RAD_PER_GHZ_MM * np.outer(ghz, z)) @ fringes * 2 / ghz.size / ghz[1]

    def pulls(self, found):
        """Return the largest error over the stated one, for each quantity that was given."""
        true = self.true_spectrum(found)
        misses = abs(found.spectrum.values - true) / found.spectrum_error.values
        if "multiple of" in found.note:
            misses = abs(abs(found.spectrum.values) - abs(true)) / found.spectrum_error.values
        zero_mm = self.zero_mm
        if "includes any lag" in found.note:
            zero_mm += self.lag_mm if found.forward_strokes else -self.lag_mm
        pulls = {"zero": (1e3 * found.zero_path_m - zero_mm) / 1e3 / found.zero_path_m_error}
        if found.phase != "none":
            # Far below the band, a drift cannot be told from a signal.
            lowest_ghz = self.ghz[self.spectrum > self.spectrum.max() / 5].min() / 2
            pulls["spectrum"] = misses[3:][found.frequency.values[3:] > lowest_ghz].max()
        if "lag_m" in found:
            pulls["lag"] = (1e3 * found.lag_m - self.lag_mm) / 1e3 / found.lag_m_error
        return {name: float(pull) for name, pull in pulls.items()}


def _band(shape, x, rng):
    """Return a spectrum, where x is the distance from its centre in widths."""
    if shape == "box":
        return 1 / (1 + (x / 1.7) ** 16)
    if shape == "thermal":
        return np.maximum(x + 2, 0) ** 3 * np.exp(-2 * np.maximum(x + 2, 0))
    if shape == "double":
        return np.exp(-8 * (x + 1) ** 2) + rng.uniform(0.3, 1) * np.exp(-8 * (x - 1) ** 2)
    if shape == "absorbed":
        return np.exp(-(x**2) / 2) * (1 - 0.9 * np.exp(-50 * (x - rng.uniform(-1, 1)) ** 2))
    return np.exp(-(x**2) / 2)


def random_case(seed):
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    shape, span, sampling = (str(rng.choice(own)) for own in (SHAPES, RANGES, SAMPLINGS))
    if shape == "line" and rng.random() < 0.6:
        shape = "gaussian"
    centre_ghz = log_uniform(80, 3000)
    width_ghz = centre_ghz * (1e-4 if shape == "line" else log_uniform(0.02, 0.3))
    x = np.linspace(-5, 9 if shape == "thermal" else 5, 360)
    x = x[centre_ghz + width_ghz * x > 0]
    ghz, spectrum = centre_ghz + width_ghz * x, _band(shape, x, rng)
    spectrum /= spectrum.sum()
    # Dispersion that leaves the phase at the band's mean frequency unchanged.
    x = x - np.average(x, weights=spectrum**2)
    bend = 0.0 if shape == "line" or rng.random() < 0.4 else log_uniform(0.003, 2)
    phase = bend * (rng.choice([-1, 1]) * x**2 + rng.normal(0, 0.1) * x**3)

    wave_mm = 299.792458 / centre_ghz
    step_mm = 299.792458 / 2 / (centre_ghz + 4 * width_ghz) * log_uniform(0.15, 0.8)
    coherence_mm = min(1 / RAD_PER_GHZ_MM / width_ghz, 5 * wave_mm if shape == "line" else np.inf)
    long_mm = np.clip(coherence_mm * log_uniform(5, 70), 60 * step_mm, 600 * step_mm)
    long_mm = min(long_mm, 70 * coherence_mm)
    share = {
        "even": (0.9, 1),
        "uneven": (0.35, 0.9),
        "one_sided": (0.03, 0.3),
        "edge": (-0.2, 0.03),
    }
    z = np.arange(-long_mm * rng.uniform(*share[span]), long_mm, step_mm)
    z = np.sort(z * rng.choice([-1, 1])) + rng.uniform(-0.5, 0.5) * step_mm
    if sampling == "cosine":
        z = z.mean() - np.ptp(z) / 2 * np.cos(np.linspace(0, np.pi, int(1.6 * z.size)))
    zero_mm = rng.uniform(-1, 1) * long_mm * rng.choice([0.02, 0.3, 3])
    count = int(rng.choice([1, 1, 2, 3]))
    lag_mm = rng.uniform(-0.2, 0.2) * wave_mm * (count > 1) * rng.choice([0, 0.1, 1])
    noise = log_uniform(1e-4, 5e-2)
    jitter_mm = wave_mm * log_uniform(1e-5, 1e-3) * (sampling == "steps")

    rows, glitches_mm = [], []
    for stroke in range(count):
        way = (-1) ** stroke
        own = z[::way]
        signal = np.cos(RAD_PER_GHZ_MM * np.outer(own - way * lag_mm, ghz) + phase) @ spectrum
        if sampling == "steps":
            own, signal = np.repeat(own, 4), np.repeat(signal, 4)
        signal += 3 + rng.normal(0, noise, own.size)
        for _ in range(rng.choice([0, 0, 1, 3])):
            near = abs(own).argmin() + rng.integers(-8, 9)
            at = int(
                np.clip(near if rng.random() < 0.2 else rng.integers(own.size), 0, own.size - 1)
            )
            tail = [[1], [1], [1, 1], [1, 0.4, 0.1]][rng.integers(4)][: own.size - at]
            signal[at : at + len(tail)] += (
                rng.choice([-1, 1]) * log_uniform(0.03, 30) * np.array(tail)
            )
            glitches_mm.append(own[at] + zero_mm)
        if sampling == "gaps":
            signal[rng.random(own.size) < 0.01] = np.nan
        rows.append(np.c_[own + zero_mm + rng.normal(0, jitter_mm, own.size), signal])
    rows = np.concatenate(rows)
    rows[:, 1] += np.linspace(0, 1, len(rows)) * rng.choice([0, 0.3])
    kinds = {"shape": shape, "range": span, "sampling": sampling, "strokes": count, "bend": bend}
    kinds |= {"noise": noise, "width": width_ghz / centre_ghz, "step_mm": step_mm}
    kinds |= {"reach": (z.min() / coherence_mm, z.max() / coherence_mm)}
    return Case(kinds, ghz, spectrum, zero_mm, lag_mm, glitches_mm, rows)
