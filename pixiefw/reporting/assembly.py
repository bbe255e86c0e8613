"""Puts the sections in order, and the finished files in place."""

import base64
import hashlib
import tempfile
from importlib.resources import files
from pathlib import Path

import jinja2
import xarray as xr

from pixiefw.core.base.errors import ConfigError
from pixiefw.reporting import (
    budget,
    effects,
    estimates,
    groups,
    jackknives,
    provenance,
    sensitivity,
    sky,
)
from pixiefw.reporting.page import Page
from pixiefw.schema.groups import DIAGNOSIS_MATRIX, ESTIMATES, added

PAGE_NAME = "report.html"
_LISTING = ".written"
_KNOWN = (
    "sky",
    "effects",
    "fits",
    "jackknives",
    "budget",
    "matrix",
    "false_alarms",
    DIAGNOSIS_MATRIX,
)


def write_report(results: xr.DataTree, folder: Path, title: str) -> Path:
    """Write the report. An earlier one stays until the new one is whole."""
    listing = folder / _LISTING
    earlier = set(listing.read_text("utf-8").splitlines()) if listing.exists() else set()
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft") as draft:
        page = _compose(results, Path(draft))
        html = _render(page, title, results)
        (page.folder / PAGE_NAME).write_text(html, encoding="utf-8", errors="replace")
        new = _files_in(page.folder)
        if foreign := sorted(name for name in new - earlier if (folder / name).exists()):
            raise ConfigError(
                f"{folder / foreign[0]} is not from an earlier report; choose another folder"
            )
        listing.write_text("\n".join(sorted(new | earlier)), "utf-8")
        for name in new:
            (folder / name).parent.mkdir(exist_ok=True)
            (page.folder / name).replace(folder / name)
    # A figure of results that are gone would mislead.
    for name in (earlier - new) & _files_in(folder):
        (folder / name).unlink()
    listing.write_text("\n".join(sorted(new)), "utf-8")
    return folder / PAGE_NAME


def _files_in(folder: Path) -> set[str]:
    paths = [
        path for pattern in (PAGE_NAME, "figures/*", "tables/*") for path in folder.glob(pattern)
    ]
    return {path.relative_to(folder).as_posix() for path in paths}


def _compose(results: xr.DataTree, folder: Path) -> Page:
    page = Page(folder)
    provenance.summarize(page, results)
    estimates.add(page, results)
    sky.add(page, results)
    effects.add(page, results)
    groups.add_fits(page, results)
    jackknives.add(page, results)
    sensitivity.add(page, results)
    budget.add(page, results)
    known = {*_KNOWN, *{ESTIMATES}.intersection(added(results))}
    groups.add_others(page, [node for name, node in results.children.items() if name not in known])
    provenance.add(page, results)
    return page


def _render(page: Page, title: str, results: xr.DataTree) -> str:
    template, style, script = (
        (files("pixiefw.reporting") / f"report.{end}").read_text(encoding="utf-8")
        for end in ("html", "css", "js")
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(
        page=page,
        title=title,
        version=results.attrs.get("pixiefw_version", ""),
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
