"""The checkable claims of Kogut et al. 2023, by the paper's topics."""

from pixiefw.studies.paper.claims import (
    beams,
    budgets,
    calibration,
    emission,
    mirror,
    mission,
    noise,
    two_beams,
)
from pixiefw.studies.paper.verdicts import Claim

_FOUND = [
    value
    for module in (mission, noise, emission, calibration, beams, mirror, two_beams, budgets)
    for value in vars(module).values()
    if isinstance(value, Claim)
]
CLAIMS = {claim.number: claim for claim in sorted(_FOUND)}
