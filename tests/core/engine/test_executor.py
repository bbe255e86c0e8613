import threading
from types import SimpleNamespace

import pytest

from pixiefw.core.engine.executor import executor

BATCHES = [[n] for n in range(40)]


def run_pass(work, fold, workers):
    job = SimpleNamespace(run=lambda batch, fits, final: work(batch[0]))
    with executor(job, workers, None) as run:
        run(BATCHES, {}, True, fold)


def test_no_batch_waits_behind_a_later_one():
    started = [threading.Event() for _ in BATCHES]

    def work(n):
        started[n].set()
        # This ends only if the other thread takes the very next batch.
        assert n + 1 == len(BATCHES) or started[n + 1].wait(30)
        return n

    folded = []
    run_pass(work, lambda batch, result: folded.append((batch, result)), 2)
    assert folded == [([n], n) for n in range(len(BATCHES))]


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_few_results_wait_to_be_added(workers):
    folded, ahead = [], []
    run_pass(lambda n: ahead.append(n - len(folded)), lambda *_: folded.append(1), workers)
    assert max(ahead) <= workers


def test_nothing_is_added_after_a_batch_that_failed():
    folded = []
    with pytest.raises(ZeroDivisionError):
        run_pass(lambda n: 1 / (n - 3), lambda batch, _: folded.extend(batch), 2)
    assert folded == [0, 1, 2]
