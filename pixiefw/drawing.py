"""What all figures share: colours, safe labels, sky maps and saving."""

import io
import warnings
from functools import lru_cache, partial
from itertools import cycle, product
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from pixiefw.core.base.arrays import Floats, Ints, frozen
from pixiefw.text import number

# Okabe and Ito's palette for colour-blind readers, without its yellow, which is faint on white.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#767676"
STOKES = {"I": BLUE, "Q": RED, "U": GREEN}
FREQUENCY = "Frequency (GHz)"
_LONGEST_LABEL = 60


def plain(text: object) -> str:
    """Return users' text as a label: one short line, with no mathematics read into it."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    line = line if len(line) <= _LONGEST_LABEL else line[: _LONGEST_LABEL - 1] + "…"
    # A legend leaves out labels that start with an underscore.
    return (" " if line.startswith("_") else "") + line.replace("$", r"\$")


def styles(count: int) -> list[dict[str, Any]]:
    """Return line styles that differ in colour, and then in dashes."""
    dashes = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 3)))
    pairs = cycle(product(dashes, PALETTE))
    return [{"ls": ls, "color": c} for _, (ls, c) in zip(range(count), pairs, strict=False)]


class _Figure(Figure):
    """Shows itself in a notebook, which matplotlib's own does only if pyplot was used."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=90)
        return picture.getvalue()


def new(width: float = 8, height: float = 4.8, title: str | None = None) -> Figure:
    """Return an empty figure."""
    figure = _Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(title)
    return figure


def signed(axes: Axes, x: ArrayLike, y: ArrayLike, label: str, **style: Any) -> None:
    """Draw |y| for a logarithmic axis, dashed where y is negative."""
    y = np.asarray(y)
    axes.plot(x, abs(y), ls=(0, (3, 1.5)), **style)
    axes.plot(x, np.where(y > 0, y, np.nan), label=label, **style)


def log_x(axes: Axes) -> None:
    """Make the x axis logarithmic, with plain numbers that do not run into each other."""
    axes.set_xscale("log", nonpositive="mask")
    low, high = axes.get_xlim()
    steps = (1, 2, 5) if high < 40 * low else (1, 3) if high < 1000 * low else (1,)
    axes.xaxis.set(major_locator=LogLocator(subs=steps), major_formatter="{x:g}")
    axes.xaxis.minorticks_off()


def log_axes(axes: Axes, decades: float = 14) -> None:
    """Make both axes logarithmic, if there is anything above zero, and cut off rounding errors."""
    values = np.concatenate([np.ravel(line.get_ydata()) for line in axes.lines] or [np.zeros(0)])
    values = values[np.isfinite(values) & (values > 0)]
    log_x(axes)
    if values.size:
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(max(values.min(), values.max() / 10**decades) / 2, values.max() * 2)
        if values.max() > 100 * values.min():
            axes.yaxis.minorticks_off()
    axes.grid(color="0.92", lw=0.6)
    axes.set_axisbelow(True)


@lru_cache(maxsize=4)
def mollweide_pixels(nside: int, width: int = 600) -> Ints:
    """Return the RING pixel at each point of an image of the sky, and −1 around it."""
    import healpy

    projection = healpy.projector.MollweideProj(xsize=width)
    pixels = projection.projmap(np.arange(12.0 * nside**2), partial(healpy.vec2pix, nside))
    # healpy's rows rise from the south. Longitude rises to the left, as on the sky.
    return frozen(np.where(np.isfinite(pixels), pixels, -1)[::-1].astype(np.int64))


def stretch(values: Floats) -> AsinhNorm:
    """Return a colour scale about zero that shows both faint structure and the Galaxy."""
    sizes = abs(values[np.isfinite(values)])
    typical, top = np.percentile(sizes, [70, 99.9]) if sizes.size else (0.0, 0.0)
    top = top or 1.0
    return AsinhNorm(max(2 * typical, top / 1e3), -top, top)


def sky_map(axes: Axes, values: Floats, norm: Normalize | str, colours: str) -> AxesImage:
    """Draw a RING map in Mollweide's projection, grey where it is NaN."""
    pixels = mollweide_pixels(round(np.sqrt(values.size / 12)))
    axes.add_patch(Ellipse((0, 0), 3.99, 1.99, color="0.6", lw=0, zorder=-1))
    image = np.where(pixels < 0, np.nan, values[pixels])
    axes.set_axis_off()
    return axes.imshow(image, norm=norm, cmap=colours, interpolation="none", extent=(-2, 2, -1, 1))


def colour_bar(axes: Axes, image: AxesImage, label: str) -> None:
    """Put a scale under a map."""
    below = axes.inset_axes((0.1, -0.11, 0.8, 0.06))
    bar = axes.figure.colorbar(image, cax=below, orientation="horizontal", label=label)
    bar.ax.tick_params(labelsize="small")
    if isinstance(norm := image.norm, AsinhNorm):
        ticks = norm.inverse(np.linspace(0, 1, 5)) * [1, 1, 0, 1, 1]
        labels = [number(float(f"{tick:.2g}")).replace("-", "−") for tick in ticks]
        bar.set_ticks(ticks, labels=labels)
        bar.minorticks_off()


def write(figure: Figure, target: Path | IO[bytes], kind: str) -> None:
    """Save a figure as ``png`` or ``pdf``. The same figure gives the same bytes."""
    with warnings.catch_warnings():
        # Users' text may be in a script that the font lacks; the tables still have it.
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does")
        if engine := figure.get_layout_engine():
            # Left to itself, savefig would draw the figure twice for each format.
            engine.execute(figure)
            figure.set_layout_engine(None)
        metadata = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(target, format=kind, dpi=130, metadata=metadata)


def save(figure: Figure, folder: Path, name: str) -> Path:
    """Write ``name.png`` and ``name.pdf``, and return the former."""
    folder.mkdir(parents=True, exist_ok=True)
    for kind in ("png", "pdf"):
        write(figure, folder / f"{name}.{kind}", kind)
    return folder / f"{name}.png"
