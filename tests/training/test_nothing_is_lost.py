"""Resuming and extending a run keeps what was stored before."""

import json
import shutil

import pytest

from cero.errors import UserError
from cero.runs.checkpoints import list_checkpoints, step_of
from cero.training.signals import Stopped
from tests.commands import rows
from tests.runs.readers import need_mlflow
from tests.training.test_resume import contents

pytestmark = pytest.mark.engines
SMALL = ("trainer.batch_rollouts=16", "checkpoint.every_steps=1")
NO_EVALUATION = (*SMALL, "eval.sets=[]")


def saved_steps(folder):
    return [step_of(checkpoint) for checkpoint in list_checkpoints(folder / "checkpoints")]


def crash(_metrics):
    raise KeyboardInterrupt


def test_a_run_starts_over_only_if_it_never_had_a_checkpoint(quick_train, tmp_path):
    run, disk = tmp_path / "run", tmp_path / "disk"
    with pytest.raises(KeyboardInterrupt):
        quick_train(run, *NO_EVALUATION, on_step=crash)
    assert len(rows(run)) == 1
    with pytest.raises(Stopped):
        quick_train(run, *NO_EVALUATION, stop_requested=lambda: len(rows(run)) == 2)

    (run / "checkpoints").rename(disk)
    (run / "checkpoints").mkdir()
    before = contents(run)
    with pytest.raises(UserError, match="holds no checkpoint"):
        quick_train(run, *NO_EVALUATION, "trainer.max_steps=3")
    assert contents(run) == before

    disk.replace(run / "checkpoints")
    quick_train(run, *NO_EVALUATION, "trainer.max_steps=3")
    assert [row["step"] for row in rows(run)] == [1, 2, 3]


def test_what_an_earlier_start_was_asked_to_keep_outlasts_two_resumes(quick_train, tmp_path):
    # No response is long enough to be right, and the first of equal scores is the best.
    level = (*SMALL, "eval.samples=1", "rollout.max_new_tokens=1")
    quick_train(tmp_path, *level, "checkpoint.keep_best=average", "checkpoint.keep=3", "trainer.max_steps=4")
    assert saved_steps(tmp_path) == [0, 2, 3, 4]
    quick_train(tmp_path, *level, "checkpoint.keep=1", "trainer.max_steps=5")
    quick_train(tmp_path, *level, "checkpoint.keep=1", "trainer.max_steps=6")
    assert saved_steps(tmp_path) == [0, 2, 3, 4, 6]


def test_extending_a_run_keeps_the_users_files(quick_train, tmp_path):
    settings = (*NO_EVALUATION, "lora.rank=2", "checkpoint.keep=1")
    quick_train(tmp_path, *settings, "trainer.max_steps=1")
    [checkpoint] = list_checkpoints(tmp_path / "checkpoints")
    names = ["final/README.md", "final/gguf/model.gguf", "adapter/notes.txt", "checkpoints/scratch/notes.txt"]
    mine = [checkpoint / "learner/converted.bin", *(tmp_path / name for name in names)]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    quick_train(tmp_path, *settings, "trainer.max_steps=3")
    assert [path for path in mine if not path.exists() or path.read_text() != "mine"] == []
    assert saved_steps(tmp_path) == [1, 3]
    assert "3 steps" in (tmp_path / "final/README.md.new").read_text()


def test_a_copy_gets_its_own_mlflow_run_and_a_moved_folder_keeps_its_run(quick_train, tmp_path, monkeypatch):
    need_mlflow(monkeypatch)
    from mlflow import MlflowClient

    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "store").as_uri())
    client, settings = (
        MlflowClient((tmp_path / "store").as_uri()),
        (*NO_EVALUATION, "mlflow.experiment=maths"),
    )

    def logged_steps(folder):
        """Of each MLflow run that bears the folder's id."""
        run_id = json.loads((folder / "run.json").read_text())["id"]
        experiment = client.get_experiment_by_name("maths").experiment_id
        found = client.search_runs([experiment], f"tags.`cero.run` = '{run_id}'")
        return {
            run.info.run_id: sorted(point.step for point in client.get_metric_history(run.info.run_id, "lr"))
            for run in found
        }

    original = quick_train(tmp_path / "original", *settings, "trainer.max_steps=1")
    copy = shutil.copytree(original, tmp_path / "copy")
    [first_run] = logged_steps(original)
    moved = quick_train(original.rename(tmp_path / "moved"), *settings, "trainer.max_steps=2")
    quick_train(copy, *settings, "trainer.max_steps=3")
    assert logged_steps(moved) == {first_run: [1, 2]}
    assert list(logged_steps(copy).values()) == [[1, 2, 3]]
