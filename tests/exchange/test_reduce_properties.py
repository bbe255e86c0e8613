"""On random interferograms, `reduce` is right within its stated errors, or it refuses."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from interferograms import random_case

import pixiefw

LARGEST_PULL = 5
"""It applies to the zero path, to the lag, and to the worst of some hundreds of channels."""


def judged(seed, folder):
    """Return the case, its verdict and its largest pull."""
    case = random_case(seed)
    try:
        found = case.reduce(folder / "t.csv")
    except pixiefw.ConfigError:
        return case, "refused", 0
    pull = np.abs(list(case.pulls(found).values())).max()
    if not pull < LARGEST_PULL:
        return case, "wrong", pull
    return case, "amplitude only" if found.phase == "none" else "right", pull


@settings(max_examples=15)
@given(st.integers(0, 2**32))
@example(100021)  # one direction is dropped
@example(100035)  # the scan is so short that the fit of the drift takes some signal
@example(100238)  # two large glitches on the central fringe
@example(100314)  # a glitch with a tail, near the central fringe
@example(300012)  # one side, with uneven samples
@example(300235)  # the scan misses the zero path, and starts near a crest
@example(400244)  # a line, far from its zero path
@example(400288)  # a small glitch of two samples, in finely sampled fringes
def test_an_answer_is_never_wrong(tmp_path_factory, seed):
    assert judged(seed, tmp_path_factory.mktemp("fts"))[1] != "wrong"


@pytest.mark.parametrize("count", [15, pytest.param(300, marks=pytest.mark.full)])
def test_scans_with_two_sides_are_seldom_refused(tmp_path, count):
    verdicts = {}
    for seed in range(500_000, 500_000 + count):
        case, verdict, pull = judged(seed, tmp_path)
        verdicts.setdefault(case.kinds["range"], Counter())[verdict] += 1
        assert pull < 7, seed
    print(*verdicts.items(), sep="\n")
    # The noise is measured from few samples, so the pulls have Student's tails. Among some
    # 50,000 channels, one or two pass five.
    assert sum(own["wrong"] for own in verdicts.values()) <= count // 100
    two_sided = verdicts["even"] + verdicts["uneven"]
    assert two_sided["right"] > 0.8 * two_sided.total()
