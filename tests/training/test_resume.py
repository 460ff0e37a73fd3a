import itertools
import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from cero.batch.storage import load_groups
from cero.config import load_config
from cero.errors import TrainingError, UserError
from cero.runs.checkpoints import list_checkpoints
from cero.runs.folder import RunFolder
from cero.runs.identity import lock_folder
from cero.training.preflight.dry_run import dry_run
from cero.training.signals import Stopped
from cero.training.start import train
from scripts.kill_test import differences
from tests.commands import rows, summary
from tests.reference import flatten, load_plain
from tests.training.conftest import QUICK

pytestmark = [
    pytest.mark.engines,
    pytest.mark.skipif(torch.cuda.is_available(), reason="GPU kernels do not promise the same bits twice"),
]


def stop_at(safe_point):
    asked = itertools.count()
    return lambda: next(asked) >= safe_point


def stopped_run(quick_train, folder, *overrides, at=6):
    with pytest.raises(Stopped):
        quick_train(folder, *overrides, stop_requested=stop_at(at))
    return list_checkpoints(folder / "checkpoints")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".log"}


@pytest.mark.parametrize(
    "overrides",
    [
        ["allocator.forgetting=0.8", "loss.kl_coefficient=0.1", "learner.mini_batches=2"],
        ["allocator.name=dapo", "allocator.epochs=2"],
        ["allocator.name=knapsack", "model.dtype=bfloat16"],
        ["allocator.name=cero_rounds", "learner.zero_stage=3", "allocator.epochs=2"],
        ["lora.rank=2", "learner.zero_stage=3", "loss.kl_coefficient=0.1", "allocator.epochs=2"],
        ["rollout.carry_over=true", "lora.rank=2", "loss.baseline=posterior", "allocator.epochs=3"],
        [
            "allocator.name=cero_learned",
            "loss.posterior_scale=0.25",
            "reuse.updates=2",
            "reuse.memory_mib=0.2",
            "loss.thin_below=0.4",
            "allocator.epochs=4",
        ],
        ["reuse.auto=true", "allocator.budget=96", "trainer.batch_rollouts=16", "eval.sets=[]"],
    ],
    ids=[
        "cero",
        "dapo",
        "knapsack in bfloat16",
        "cero_rounds under zero 3",
        "lora under zero 3",
        "carry-over",
        "reuse with a full memory",
        "reuse that fades out",
    ],
)
def test_stopping_again_and_again_changes_nothing(quick_train, tmp_path, overrides):
    broken, buffered = tmp_path / "broken", 0
    stopped_run(quick_train, broken, *overrides, at=0)
    while not (broken / "summary.json").exists():
        try:
            quick_train(broken, *overrides, stop_requested=stop_at(2))
        except Stopped:
            newest = list_checkpoints(broken / "checkpoints")[-1]
            buffered += len(load_groups(np.load(newest / "buffer.npz")))
    assert differences(broken, quick_train(tmp_path / "whole", *overrides)) == []
    assert buffered or "allocator.name=dapo" not in overrides, "dapo must have been stopped in mid-batch"


@pytest.mark.parametrize("overrides", [[], ["rollout.carry_over=true"]], ids=str)
def test_generation_that_outlasts_a_stop_signal_is_given_up_and_done_again(quick_train, tmp_path, overrides):
    passes, broken = itertools.count(), tmp_path / "broken"

    def is_overdue(seconds):
        steps_done = (broken / "metrics.jsonl").read_text().count("\n")
        return seconds == 60 and steps_done == 1 and next(passes) > 0

    with pytest.raises(Stopped):
        quick_train(broken, *overrides, stop_is_older_than=is_overdue)
    assert list_checkpoints(broken / "checkpoints")[-1].name.startswith("step-000001")
    assert differences(quick_train(broken, *overrides), quick_train(tmp_path / "whole", *overrides)) == []


def test_raising_max_steps_goes_on_to_the_same_weights(quick_train, tmp_path):
    folder = quick_train(tmp_path / "short", "trainer.max_steps=3")
    assert summary(folder)["stopped_by"] == "max_steps"
    quick_train(folder)
    assert differences(folder, quick_train(tmp_path / "whole")) == ["eval.jsonl"]
    assert [row["step"] for row in rows(folder, "eval.jsonl")] == [0, 3, 5]


def test_a_finished_run_says_so_and_is_left_alone(quick_train, tmp_path, capfd):
    before = contents(quick_train(tmp_path))
    assert contents(quick_train(tmp_path)) == before
    assert "already finished" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("allocator.epochs=3", "budget was 384 and is now 288"),
        ("lora.rank=2", "lora.rank was None and is now 2"),
        ("data.arithmetic.seed=1", "the training data"),
        ("data.arithmetic.train_size=13", "number of prompts was 12 and is now 13"),
        ("allocator.name=uniform", "allocator.name was 'cero' and is now 'uniform'"),
        ("seed=1", "seed was 0 and is now 1"),
    ],
)
def test_a_change_to_what_the_run_is_gets_refused_by_name(quick_train, tmp_path, change, named):
    stopped_run(quick_train, tmp_path, at=3)
    before = contents(tmp_path)
    with pytest.raises(UserError, match=named):
        quick_train(tmp_path, change)
    with pytest.raises(UserError, match=named):
        list(dry_run(load_config("tiny.yaml", [f"output_dir={tmp_path}", *QUICK, change]), 1))
    assert contents(tmp_path) == before


def test_a_new_learning_rate_is_announced_and_used(quick_train, tmp_path, capfd):
    stopped_run(quick_train, tmp_path)
    quick_train(tmp_path, "optimizer.lr=7e-6")
    assert "and is now 7e-06" in capfd.readouterr().err
    assert rows(tmp_path)[-1]["lr"] == 7e-6


@pytest.mark.parametrize("victim", ["learner/mp_rank_00_model_states.pt", "allocator.npz", "manifest.json"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(quick_train, tmp_path, capfd, victim):
    folder = tmp_path / "damaged"
    older, newest = stopped_run(quick_train, folder)
    data = bytearray((newest / victim).read_bytes())
    data[len(data) // 2] ^= 0xFF
    (newest / victim).write_bytes(data)
    quick_train(folder)
    screen = capfd.readouterr().err
    assert f"warning: The checkpoint {newest} is damaged" in screen
    assert f"from {older}" in screen
    assert list(newest.parent.glob("*.damaged-*"))
    assert differences(folder, quick_train(tmp_path / "whole")) == []


def test_with_every_checkpoint_damaged_the_run_does_not_start_over(quick_train, tmp_path):
    for checkpoint in stopped_run(quick_train, tmp_path):
        (checkpoint / "state.json").unlink()
    before = contents(tmp_path)
    with pytest.raises(UserError, match="every checkpoint"):
        quick_train(tmp_path)
    assert contents(tmp_path) == before


def test_a_checkpoint_from_a_later_release_is_refused(quick_train, tmp_path):
    (stopped_run(quick_train, tmp_path)[-1] / "manifest.json").write_text('{"format": 99}')
    with pytest.raises(UserError, match=r"format 99.*Upgrade"):
        quick_train(tmp_path)


def test_a_save_that_runs_out_of_space_leaves_the_last_checkpoint_whole(quick_train, tmp_path):
    folder = tmp_path / "full"
    [checkpoint] = stopped_run(quick_train, folder, "checkpoint.keep=1", at=3)
    before = contents(checkpoint)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (max(map(len, before.values())) // 2, limits[1]))
    try:
        with pytest.raises(TrainingError, match="could not save a checkpoint"):
            quick_train(folder, "checkpoint.keep=1")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(folder / "checkpoints") == before
    assert differences(quick_train(folder), quick_train(tmp_path / "whole")) == []


def test_two_runs_cannot_share_a_folder(quick_train, tmp_path):
    with lock_folder(RunFolder(tmp_path)), pytest.raises(UserError, match="another run is using"):
        quick_train(tmp_path)


def test_a_users_own_files_are_not_overwritten(quick_train, tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(UserError, match=r"would overwrite its config\.yaml"):
        quick_train(tmp_path)
    assert (tmp_path / "config.yaml").read_text() == "mine"


@pytest.mark.parametrize(("run", "unbroken"), [("run", "unbroken"), ("replaying", "replaying_unbroken")])
def test_a_checkpoint_of_format_1_opens_whole(world, tmp_path, monkeypatch, run, unbroken):
    """One was stopped in mid-batch, and one holds replayed and carried rollouts. `unbroken` is how each ended when
    left alone.

    Never regenerate them: users hold checkpoints like these.
    """
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "fixture"))
    train(load_config(f"{run}/config.yaml", [f"output_dir={run}"]), world)
    for ours, theirs in zip(rows(Path(run)), rows(Path(unbroken)), strict=True):
        kept = [key for key in theirs if not key.endswith("seconds") and key != "forward_tokens"]
        assert [ours[key] for key in kept] == pytest.approx([theirs[key] for key in kept], rel=1e-3, abs=1e-5)
    ours, theirs = (flatten(load_plain(f"{name}/final").parameters()) for name in (run, unbroken))
    assert torch.allclose(ours, theirs, atol=1e-5)
