"""Whether a run's fits and null tests can be trusted, as one sentence each."""

from typing import Literal, NamedTuple

import xarray as xr

from pixiefw.studies.diagnosis.table import jackknife_table

Tone = Literal["plain", "good", "bad", "unknown"]


class Verdict(NamedTuple):
    """A sentence, and whether it is good news."""

    text: str
    tone: Tone


def of_fits(results: xr.DataTree) -> Verdict:
    """Return the warnings of the fits. Only a fit that tested its convergence is called good."""
    fits = results.children["fits"]
    nodes = sorted(fits.subtree, key=lambda node: node.path)
    if warned := [node for node in nodes if node.attrs.get("warning")]:
        texts = (f"{node.path.removeprefix('/fits/')}: {node.attrs['warning']}" for node in warned)
        return Verdict(" ".join(texts), "bad")
    joint = fits.children.get("joint")
    if joint is None or "converged" not in joint.data_vars:
        return Verdict(f"Applied: {', '.join(sorted(fits.children))}.", "plain")
    chi2, dof = float(joint.dataset["chi2"]), float(joint.dataset["dof"])
    return Verdict(
        f"The joint fit of {joint.sizes['parameter']} parameters converged, with χ² = {chi2:.0f} "
        f"for {dof:.0f} degrees of freedom.",
        "good",
    )


def of_null_tests(results: xr.DataTree) -> Verdict:
    """Return how many null tests pass, and which fail, the worst first."""
    table = jackknife_table(results)
    tested = table[table.status != "unsupported"]
    untested = len(table) - len(tested)
    rest = f" {untested} could not be made with this run." * bool(untested)
    if failed := list(tested[tested.status == "fail"].sort_values("log10_p").index):
        return Verdict(f"{len(failed)} of {len(tested)} fail: {', '.join(failed)}.{rest}", "bad")
    if len(tested):
        return Verdict(f"{len(tested)} of {len(tested)} pass.{rest}", "good")
    return Verdict(f"None was tested.{rest}", "unknown")
