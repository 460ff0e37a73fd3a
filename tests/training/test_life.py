"""A run's life: warnings at its start, Ctrl-C, extending it, its best checkpoint and exports."""

import json
import shutil
import signal
from pathlib import Path

import pyarrow.parquet as pq
import pytest
import torch

import cero
from cero.cli.main import main
from cero.config import load_config
from cero.errors import UserError
from cero.runs import saved_runs
from cero.runs.checkpoints import list_checkpoints, step_of
from cero.training.start import train
from tests.commands import PATIENCE_SECONDS, rows, start, summary, train_command, wait_for_step
from tests.reference import flatten, load_plain
from tests.training.conftest import QUICK

pytestmark = pytest.mark.engines


def weights(folder):
    return flatten(load_plain(folder).parameters())


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        (["rollout.max_new_tokens=1"], "truncated at rollout.max_new_tokens=1. Raise it"),
        (["reward.answer_format=boxed"], "no readable answer under reward.answer_format=boxed"),
        (["rollout.temperature=0.01", "trainer.max_logprob_gap=1"], "no group among the first 10 is mixed"),
        (["reward.function=benchmarks.speed.rewards:scattered"], "success_threshold=1 is never met"),
        ([], None),
    ],
)
@pytest.mark.learning
def test_a_run_that_learns_nothing_says_so(quick_train, tmp_path, capfd, overrides, warning):
    quick_train(tmp_path, "trainer.max_steps=2", "eval.sets=[]", *overrides)
    screen = capfd.readouterr().err
    assert screen.count("One response: ") == bool(warning) and (warning or "") in screen
    assert " tokens, " in screen and "% truncated" in screen
    sample = rows(tmp_path, "samples.jsonl")[0]
    assert str(sum(map(int, sample["prompt"].strip("What is?").split("+")))) == sample["gold"]


@pytest.mark.parametrize("name", ["cero", "cero_learned", "cero_rounds", "uniform", "dapo", "knapsack"])
def test_raising_the_epochs_extends_a_finished_run(quick_train, tmp_path, name):
    same = [f"allocator.name={name}", "eval.sets=[]"]
    before = rows(quick_train(tmp_path, *same, "allocator.epochs=1"))
    quick_train(tmp_path, *same, "allocator.epochs=2")
    assert rows(tmp_path)[: len(before)] == before != rows(tmp_path)
    assert (
        summary(tmp_path)["budget"]
        == 192
        >= summary(tmp_path)["rollouts_used"]
        > (150 if "rounds" in name else 190)
    )


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["learner.zero_stage=1", "model.dtype=bfloat16"],
        ["learner.zero_stage=3"],
        ["learner.zero_stage=3", "lora.rank=2"],
    ],
    ids=["one rank", "zero 1 in bfloat16", "zero 3", "lora"],
)
def test_an_export_is_the_model_of_its_step(quick_train, tmp_path, overrides):
    run = quick_train(tmp_path / "run", *overrides, "trainer.max_steps=2", "eval.sets=[]")
    at_two = weights(run / "final")
    quick_train(run, *overrides, "trainer.max_steps=3", "eval.sets=[]")
    assert main(["export", str(run), "--step", "2", str(tmp_path / "two")]) == 0
    assert main(["export", str(run), str(tmp_path / "newest")]) == 0
    assert torch.equal(weights(tmp_path / "two"), at_two)
    assert torch.equal(weights(tmp_path / "newest"), weights(run / "final"))
    assert not torch.equal(weights(run / "final"), at_two)
    if "lora.rank=2" in overrides:
        saved = sum(file.stat().st_size for file in list_checkpoints(run / "checkpoints")[-1].rglob("*.pt"))
        assert saved < (run / "final/model.safetensors").stat().st_size / 2


@pytest.mark.parametrize("command", ["export", "eval"])
def test_a_checkpoint_that_a_live_run_prunes_under_a_reader_is_named(
    quick_train, tmp_path, monkeypatch, capfd, command
):
    run, read = quick_train(tmp_path / "run", "trainer.max_steps=1"), saved_runs.saved_model
    monkeypatch.setattr(
        saved_runs, "saved_model", lambda path, *rest: shutil.rmtree(path) or read(path, *rest)
    )
    last = str(tmp_path / "out") if command == "export" else "--nproc=1"
    assert main([command, str(run), "--step=1", last]) == 2
    assert "pruned" in capfd.readouterr().err and not (tmp_path / "out").exists()


def test_a_resumed_run_is_not_judged_by_its_last_few_groups(quick_train, tmp_path, capfd):
    quick_train(tmp_path, "reward.answer_format=boxed", "trainer.max_steps=3")
    assert "One response: " in capfd.readouterr().err
    quick_train(tmp_path, "reward.answer_format=boxed", "trainer.max_steps=4")
    assert "One response: " not in capfd.readouterr().err


@pytest.mark.learning
def test_the_best_checkpoint_is_kept_exported_and_evaluated(quick_train, tmp_path, capfd):
    # A rate this high ruins the model, so the best checkpoint is an early one.
    settings = [
        "checkpoint.keep_best=arithmetic",
        "checkpoint.keep=1",
        "eval.every_steps=1",
        "optimizer.lr=0.02",
    ]
    run = quick_train(tmp_path / "run", *settings)
    best = max(rows(run, "eval.jsonl"), key=lambda row: row["accuracy"])
    assert [step_of(path) for path in list_checkpoints(run / "checkpoints")] == [best["step"], 5]
    assert summary(run)["best_step"] == best["step"]
    assert cero.evaluate(run, step="best")["average"] == best["average"]
    capfd.readouterr()
    assert main(["eval", str(list_checkpoints(run / "checkpoints")[0]), "--json", "--nproc=1"]) == 0
    assert json.loads(capfd.readouterr().out)["average"] == best["average"]
    assert main(["export", str(run), "--step", "3", str(tmp_path / "out")]) == 2
    assert f"Choose from: {best['step']}, 5" in capfd.readouterr().err
    assert main(["export", str(run), str(run / "final")]) == 2
    with pytest.raises(UserError, match="keep_best is 'aime'"):
        quick_train(tmp_path / "other", "checkpoint.keep_best=aime")


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_saves_and_says_how_to_go_on(warm_environment, tmp_path, ranks):
    if ranks > torch.cuda.device_count() > 0:
        pytest.skip("it needs two GPUs, or none")
    long = [*QUICK, "allocator.epochs=1000", "checkpoint.every_steps=null"]
    with start(train_command(tmp_path, *long, nproc=ranks), warm_environment) as process:
        wait_for_step(process, tmp_path, 2)
        process.send_signal(signal.SIGINT)
        screen = process.communicate(timeout=PATIENCE_SECONDS)[1]
    assert process.returncode == 130 and "Ctrl-C again" in screen and "Run the same command" in screen
    assert [step_of(path) for path in list_checkpoints(tmp_path / "checkpoints")] == [len(rows(tmp_path))]


def test_a_second_ctrl_c_quits_without_saving(tmp_path):
    def press_twice(_metrics):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        cero.train("tiny.yaml", overrides=[f"output_dir={tmp_path}", *QUICK], on_step=press_twice)
    assert len(rows(tmp_path)) == 1 and list_checkpoints(tmp_path / "checkpoints") == []


def test_a_full_disk_is_refused_before_the_first_step(quick_train, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=2_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(UserError, match=r"0.002 GB free.*3 checkpoint"):
        quick_train(tmp_path)


def test_a_released_run_goes_on_with_the_prompts_that_it_began_with(world, tmp_path, monkeypatch):
    """The first release wrote this run. It dropped the stories and the choices, and misread a gold."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "first_reading", tmp_path / "fixture"))
    shutil.copytree(Path(__file__).parent / "format_1/model", "model")
    shape = json.loads(Path("model/config.json").read_text())
    Path("model/config.json").write_text(json.dumps(shape | {"max_position_embeddings": 256}))
    columns = ["id", "text", "gold"]
    before, text = pq.read_table("run/prompts.parquet", columns=columns), Path("problems.jsonl").read_text()
    for changed in (
        text.replace('"Answer": 17', '"Answer": 18'),
        text + '{"Question": "New?", "Answer": 1}\n',
    ):
        Path("problems.jsonl").write_text(changed)
        with pytest.raises(UserError, match="the training data"):
            train(load_config("run/config.yaml", ["trainer.max_steps=2"]), world)
    Path("problems.jsonl").write_text(text)
    for steps in (2, 3):
        assert train(load_config("run/config.yaml", [f"trainer.max_steps={steps}"]), world)["steps"] == steps
    assert pq.read_table("run/prompts.parquet", columns=columns) == before
    assert "How many rolls are left?" in before["text"].to_pylist()
