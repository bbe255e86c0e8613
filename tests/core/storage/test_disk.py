"""Disks without `flock`, disks that ignore case, and the order of flushing."""

import errno
import fcntl
import os
import time
from pathlib import Path

import pytest
from helpers import WHITE, tiny

import pixiefw
from pixiefw.core.storage import disk, scratch
from pixiefw.core.storage.scratch import claim


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(disk, "LEASE_S", 1.0)


@pytest.mark.usefixtures("no_flock")
def test_the_lock_of_a_job_that_died_on_another_node_is_taken_over(tmp_path, caplog):
    with disk.locked(tmp_path):
        left = (tmp_path / ".lease").read_text()
    node = os.uname().nodename
    assert node in left
    (tmp_path / ".lease").write_text(left.replace(node, "another-node"))
    assert "sky" in pixiefw.run(tiny(), tmp_path, workers=1).children
    assert "whether that run is alive" in caplog.text


@pytest.mark.usefixtures("no_flock")
def test_a_living_job_keeps_its_lock(tmp_path):
    with disk.locked(tmp_path), pytest.raises(pixiefw.ConfigError, match="another run"):
        pixiefw.run(tiny(), tmp_path, overwrite=True)


@pytest.mark.usefixtures("no_flock")
def test_a_job_that_lost_its_lock_writes_and_deletes_nothing(tmp_path):
    def stand_still():
        with claim(tmp_path, {}, overwrite=False) as kept:
            (tmp_path / ".lease").unlink()
            for step in range(200):
                kept.save("step", step)
                time.sleep(0.05)

    with pytest.raises(pixiefw.PixiefwError, match="another run took"):
        stand_still()
    assert list(tmp_path.glob("*.unfinished/identity.json"))


def test_every_file_of_the_store_is_flushed_before_the_checkpoint_goes(tmp_path, monkeypatch):
    flushed, at_discard, fsync, discard = set(), [], os.fsync, scratch._discard

    def note(descriptor):
        flushed.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.setattr(scratch, "_discard", lambda p: at_discard.append({*flushed}) or discard(p))
    pixiefw.run(tiny(), tmp_path, workers=1)
    wanted = [tmp_path, *Path(tmp_path, "results.zarr").rglob("*")]
    assert [path for path in wanted if path.stat().st_ino not in at_discard[-1]] == []


@pytest.mark.parametrize(
    "changes",
    [
        {"jackknives": [{"type": "a_b"}, {"type": "x_y", "label": "A_B"}]},
        {"transforms": [{"type": "direct_binning", "label": "Sky"}]},
        {"transforms": [{"type": "direct_binning", "label": "Budget"}]},
        {"effects": [WHITE, WHITE | {"label": "White_Noise"}], "output": {"effect_cubes": True}},
    ],
)
def test_labels_that_differ_only_in_case(changes, tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(disk, "ignores_case", lambda _: True)
        patch.setattr("pixiefw.running.simulate", None)
        with pytest.raises(pixiefw.ConfigError, match=r"differ only in case.*change a label"):
            pixiefw.run(tiny(**changes), tmp_path, workers=1)
    if not disk.ignores_case(tmp_path):
        stored, held = (pixiefw.run(tiny(**changes), out, workers=1) for out in (tmp_path, None))
        assert stored.equals(held)
        assert "cannot be copied to macOS" in caplog.text
