"""The findings as a data frame and as Markdown."""

import inspect
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import pandas as pd

from pixiefw.studies.paper.verdicts import Claim, Finding
from pixiefw.text import number

Findings = Mapping[Claim, Sequence[Finding]]


def as_frame(findings: Findings) -> pd.DataFrame:
    """Return one row for each finding."""
    return pd.DataFrame(
        {
            "claim": claim.number,
            "section": claim.section,
            "title": claim.title,
            "quantity": finding.quantity,
            "paper": finding.paper.text if finding.paper else "",
            "ours": float(finding.ours),
            "error": finding.error,
            "method": finding.method,
            "verdict": finding.verdict,
            "reason": finding.reason,
            "predicted": finding.why.predicts if finding.why else math.nan,
            "only": finding.only,
            "realistic": finding.realistic.value if finding.realistic else math.nan,
        }
        for claim, own in findings.items()
        for finding in own
    )


def shown(value: float, error: float, method: str) -> str:
    """Return our value as the tables have it."""
    spread = "" if math.isnan(error) else f" ± {number(float(f'{error:.2g}'))}"
    return number(value) + spread + ("" if method == "simulated" else f" ({method})")


def _summary(findings: Findings) -> str:
    """Return a count of the verdicts."""
    rows = [finding for own in findings.values() for finding in own]
    counts, idealized = Counter(row.verdict for row in rows), sum(bool(row.only) for row in rows)
    whole = [
        str(claim.number)
        for claim, own in findings.items()
        if all(row.verdict in ("agrees", "not in the paper") and not row.only for row in own)
    ]
    counted = {
        "Agrees": counts["agrees"] - idealized,
        "Agrees only in an ideal case": idealized,
        "Differs, as a stated reason predicts": counts["differs"],
        "Undecided": counts["undecided"],
        "Unexplained": counts["unexplained"],
    }
    lines = ["| Verdict | Rows |", "|---|---|", *(f"| {k} | {n} |" for k, n in counted.items())]
    return "\n".join([*lines, "", f"Claims that agree in full: {', '.join(whole) or 'none'}."])


def as_markdown(findings: Findings, budget: str) -> str:
    """Return a count of the verdicts, then each claim's method and table."""
    lines = [f"{_summary(findings)} {budget}".strip()]
    for claim, own in findings.items():
        method = " ".join((inspect.getdoc(claim.measure) or "").split())
        lines += ["", f"## {claim.number}. {claim.title} (§{claim.section})", "", method, ""]
        lines += ["| Quantity | Paper | Ours | Verdict |", "|---|---|---|---|"]
        for finding in own:
            verdict = finding.verdict + (f": {finding.reason}" if finding.reason else "")
            paper = finding.paper.text if finding.paper else ""
            cells = (
                finding.quantity,
                paper,
                shown(finding.ours, finding.error, finding.method),
                verdict,
            )
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join([*lines, ""])
