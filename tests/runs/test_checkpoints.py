import threading

import pytest

from cero.distributed.world import World
from cero.errors import TrainingError
from cero.runs.checkpoints import Checkpoints, list_checkpoints


def write(folder):
    (folder / "weights").write_text("1, 2, 3")


@pytest.fixture
def checkpoints(tmp_path):
    checkpoints = Checkpoints(tmp_path, 1, World.alone())
    checkpoints.save(1, 8, write)
    checkpoints.wait()
    return checkpoints


def test_training_goes_on_during_the_sync_and_the_old_checkpoint_stays_until_then(
    checkpoints, tmp_path, monkeypatch
):
    [old], may_go_on = list_checkpoints(tmp_path), threading.Event()
    monkeypatch.setattr("cero.runs.checkpoints.sync_to_disk", lambda _: may_go_on.wait(60))
    checkpoints.save(2, 16, write)
    assert list_checkpoints(tmp_path) == [old]
    may_go_on.set()
    checkpoints.wait()
    assert list_checkpoints(tmp_path) == [checkpoints.newest_whole()] != [old]


def test_a_sync_that_fails_stops_the_run_and_keeps_the_old_checkpoint(checkpoints, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("Input/output error")

    [old] = list_checkpoints(tmp_path)
    monkeypatch.setattr("cero.runs.checkpoints.sync_to_disk", fail)
    checkpoints.save(2, 16, write)
    with pytest.raises(TrainingError, match="could not save a checkpoint"):
        checkpoints.save(3, 24, write)
    assert checkpoints.newest_whole() == old
