def differing(claim):
    """Return the quantities of a claim that differ from the paper, each for a reason that holds."""
    findings = claim.measure()
    assert [finding for finding in findings if finding.verdict == "unexplained"] == []
    return [finding.quantity for finding in findings if finding.verdict == "differs"]
