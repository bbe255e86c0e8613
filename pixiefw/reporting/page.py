"""The parts of a report. Each figure and table is written to a file as it is added."""

import base64
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

from matplotlib.figure import Figure

from pixiefw import drawing
from pixiefw.reporting.verdicts import Tone
from pixiefw.text import number, write_csv

_FIRST = ("estimates", "fits", "jackknives", "budget")
"""The sections whose findings open the summary: the answer, and how far to trust it."""
_MEASUREMENT = re.compile(r"(<|[-+.e\d]+ ±) [-+.e\d]+")


class Marked(str):
    """Text that the page highlights."""

    tone: Tone

    def __new__(cls, text: str, tone: Tone) -> "Marked":
        """Give the text a tone."""
        marked = super().__new__(cls, text)
        marked.tone = tone
        return marked


class Cell(NamedTuple):
    """A table's cell as it is shown."""

    text: str
    style: str


@dataclass
class Section:
    """A heading and its blocks, which the template tells apart by their `kind`."""

    anchor: str
    title: str
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def add(self, kind: str, **content: Any) -> None:
        """Append a block."""
        self.blocks.append({"kind": kind, **content})


class Page:
    """A report in the making."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = Section("summary", "Summary")
        self.sections = [self.summary]
        self.findings: list[tuple[str, str, Marked]] = []
        """The summary's lines: the section's anchor, a topic and a sentence."""
        self._names: set[str] = set()

    def section(self, anchor: str, title: str) -> None:
        """Start a section, to which all that follows is added."""
        self.sections.append(Section(anchor, title))

    def finding(self, topic: str, text: str, tone: Tone = "plain") -> None:
        """Add a line to the summary, linked to the current section."""
        self.findings.append((self.sections[-1].anchor, topic, Marked(text, tone)))
        self.findings.sort(key=lambda line: (*_FIRST, line[0]).index(line[0]))

    def add(self, kind: Literal["heading", "text", "code"], text: str) -> None:
        """Add text."""
        self.sections[-1].add(kind, text=text)

    def figure(
        self,
        name: str,
        figure: Figure,
        caption: str,
        *,
        summary: bool = False,
        zoom: float = 1,
        fallback: bool = False,
    ) -> None:
        """Add a figure, here or to the summary. A `fallback` shows only where the viewer cannot."""
        path = drawing.save(figure, self.folder / "figures", self._file_name("figures", name))
        (self.summary if summary else self.sections[-1]).add(
            "figure",
            png=base64.b64encode(path.read_bytes()).decode(),
            width=round(figure.get_figwidth() * 96 * zoom),
            caption=caption,
            fallback=fallback,
            file=f"figures/{path.stem}.pdf",
        )

    def table(
        self,
        name: str,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        caption: str,
        *,
        digits: Sequence[Sequence[str | None]] | None = None,
    ) -> None:
        """Add a table. Text in `digits` is shown in place of a cell's three figures."""
        rows = list(rows)
        file = self._write(name, header, rows)
        cells = [[_cell(value) for value in row] for row in rows]
        for row, texts in zip(cells, digits or (), strict=False):
            row[:] = [c._replace(text=t or c.text) for c, t in zip(row, texts, strict=True)]
        numeric = [any(row[i].style == "number" for row in cells) for i in range(len(header))]
        columns = list(zip(header, numeric, strict=True))
        self.sections[-1].add("table", header=columns, rows=cells, caption=caption, file=file)

    def data(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Write a table that is too long to show, and name its file."""
        file, blocks = self._write(name, header, rows), self.sections[-1].blocks
        if not blocks or blocks[-1]["kind"] != "files":
            self.sections[-1].add("files", files=[])
        blocks[-1]["files"].append(file)

    def _write(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
        file = f"tables/{self._file_name('tables', name)}.csv"
        (self.folder / "tables").mkdir(exist_ok=True)
        write_csv(self.folder / file, header, rows)
        return file

    def _file_name(self, folder: str, name: str) -> str:
        """Return a name that is safe and unique, even where case is ignored."""
        stem = base = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:80] or "unnamed"
        count = 1
        while f"{folder}/{stem}" in self._names:
            count += 1
            stem = f"{base}_{count}"
        self._names.add(f"{folder}/{stem}")
        return stem


def _cell(value: object) -> Cell:
    if isinstance(value, Real) and not isinstance(value, bool):
        text = str(value) if isinstance(value, Integral) else number(float(value))
        return Cell(text.replace("-", "−"), "number")
    text = "" if value is None else str(value)
    if _MEASUREMENT.fullmatch(text):
        return Cell(text.replace("-", "−"), "number")
    return Cell(text, getattr(value, "tone", "") if text else "")
