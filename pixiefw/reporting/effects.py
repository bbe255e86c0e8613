"""Each effect's parameters, and its signature from its own cubes."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pixiefw import drawing
from pixiefw.core.base.arrays import Floats
from pixiefw.reporting import provenance
from pixiefw.reporting.page import Page
from pixiefw.reporting.sky import MODES


class _Signature(NamedTuple):
    """Rms spectra over the seen pixels, and maps of the channels where they peak."""

    ghz: Floats
    spectra: dict[str, Floats]
    maps: dict[str, tuple[float, Floats]]


def add(page: Page, results: xr.DataTree) -> None:
    """Add the effects' parameters and signatures."""
    # A study may have been made from another config than the run beside it.
    users: dict[tuple[tuple[str, str, str], ...], list[str]] = {}
    for name, record in provenance.records(results).items():
        effects = json.loads(record["config"])["effects"]
        if rows := tuple(
            (provenance.label(e), e["type"], provenance.parameters(e)) for e in effects
        ):
            users.setdefault(rows, []).append(name)
    if not users:
        return
    page.section("effects", "Effects")
    for place, (rows, names) in enumerate(users.items()):
        whose = " and ".join(f"the {name.replace('_', ' ')}" for name in names)
        file = f"effects_{names[0]}" if place else "effects"
        page.table(file, ("Effect", "Type", "Parameters"), rows, f"The effects of {whose}.")
    if "effects" in results.children:
        _add_cubes(page, results.children["effects"])
    else:
        page.add("text", "To see each one's signature, run with output.effect_cubes = true.")


def _add_cubes(page: Page, effects: xr.DataTree) -> None:
    page.add("heading", "Each effect's own cube")
    page.add(
        "text",
        "A signature is the run with the effect minus the run without. Spectra are the rms over "
        "the seen pixels; P is that of Q and U, and the imaginary part that of all three. "
        "Maps are of the channel where the rms is largest, as it reaches the detectors.",
    )
    peaks, rows = [], []
    for label, modes in sorted(effects.children.items()):
        found: dict[str, dict[str, _Signature]] = {}
        for mode, node in sorted(modes.children.items()):
            nodes = {"corrected": node, **node.children} if node.children else {"": node}
            if not (node.has_sky.any() and node.integration_time.any()):
                continue
            found[mode] = {state: _signature(n.to_dataset()) for state, n in nodes.items()}
            for state, (ghz, spectra, _) in found[mode].items():
                where = (label, mode, state or "no correction")
                peaks.append(
                    (*where, *(v for s in spectra.values() for v in (s.max(), ghz[s.argmax()])))
                )
                rows += [(*where, *row) for row in zip(ghz, *spectra.values(), strict=True)]
        if found:
            page.figure(f"effect_{label}", _draw(label, found), f"The signature of {label}.")
    keys, parts = ("Effect", "Mode", "State"), ("I", "P", "Imaginary")
    header = [*keys, *(text for part in parts for text in (f"{part} (Jy/sr)", "At (GHz)"))]
    page.table("effect_peaks", header, peaks, "The largest rms of each effect, and its channel.")
    header = [*keys, drawing.FREQUENCY, *(f"Rms of {part} (Jy/sr)" for part in parts)]
    page.data("effect_spectra", header, rows)


def _signature(cube: xr.Dataset) -> _Signature:
    cube = cube.isel(frequency=cube.has_sky.values)
    seen = cube.integration_time.values > 0

    def power(*names: str) -> Floats:
        return np.asarray(np.mean([np.mean(cube[n].values[:, seen] ** 2, 1) for n in names], 0))

    groups = {"I": ["I"], "P": ["Q", "U"], "imaginary": ["I_imag", "Q_imag", "U_imag"]}
    spectra = {key: np.sqrt(power(*names)) for key, names in groups.items()}
    maps = {}
    for name, key in (("I", "I"), ("Q", "P")):
        peak = cube[name].isel(frequency=int((spectra[key] * cube.passband.values).argmax()))
        maps[name] = float(peak.frequency), peak.values
    return _Signature(cube.frequency.values, spectra, maps)


def _draw(label: str, found: dict[str, dict[str, _Signature]]) -> Figure:
    figure = drawing.new(12, 0.7 + 2.9 * len(found), drawing.plain(label))
    panels = figure.subplots(len(found), 3, squeeze=False, width_ratios=(1.25, 1, 1))
    for (axes, *others), (mode, states) in zip(panels, found.items(), strict=True):
        for state, (ghz, spectra, _) in states.items():
            for (name, spectrum), colour in zip(spectra.items(), drawing.PALETTE, strict=False):
                before = state == "uncorrected"
                style = {"ls": ":"} if before else {"label": name}
                axes.plot(ghz, spectrum, color=colour, lw=1.2, **style)
        if len(states) > 1:
            axes.plot([], [], ":", color="black", label="uncorrected")
        drawing.log_axes(axes, 10)
        axes.set(title=MODES[mode], xlabel=drawing.FREQUENCY, ylabel="Rms (Jy/sr)")
        state, signature = list(states.items())[-1]
        for other, (name, (at_ghz, values)) in zip(others, signature.maps.items(), strict=True):
            image = drawing.sky_map(other, values, drawing.stretch(values), "RdBu_r")
            drawing.colour_bar(other, image, f"{state} {name} at {at_ghz:.0f} GHz (Jy/sr)".strip())
    handles = axes.get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower left", ncols=4, frameon=False)
    return figure
