import json
import os
import signal
import subprocess
import sys

import datasets
import pytest

import cero
from cero.cli.main import main, train_main
from cero.errors import TrainingError, UserError
from tests.commands import ROOT, needs_two_devices, rows, run, torchrun
from tests.training.conftest import QUICK

pytestmark = pytest.mark.engines
ROWS = [{"prompt": f"What is {n} + 58?", "Goal": {"near": n + 58}, "weight": n / 100} for n in range(10, 18)]
SMALL = {"rollout.engine": "transformers", "trainer": {"batch_rollouts": 32}, "allocator.epochs": 1}


def process_state():
    return dict(os.environ), [signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)]


def test_a_closure_on_a_dataset_twice_on_vllm_leaves_the_process_as_it_was(tmp_path, capfd):
    before, seen = process_state(), []

    def close_enough(answer, Goal, weight):
        seen.append(weight)
        return float(answer == str(Goal["near"]))

    for steps in (1, 2):
        overrides = {"output_dir": tmp_path, "trainer.max_steps": steps, "trainer.batch_rollouts": 32}
        data = datasets.Dataset.from_list(ROWS)
        result = cero.train("tiny.yaml", data=data, reward=close_enough, overrides=overrides, on_step=print)
    assert process_state() == before
    assert (result.summary["steps"], result.summary["rollout_engine"]) == (2, "vllm")
    assert (result.model_path / "model.safetensors").exists()
    assert len(seen) == 64 and set(seen) <= {row["weight"] for row in ROWS}
    assert capfd.readouterr().out.count("'reward/close_enough'") == 2
    scores = cero.evaluate(
        result, data=ROWS, reward=close_enough, overrides={"rollout.engine": "transformers"}
    )
    assert 0 < scores["sets"]["held_out"]["avg@8"]["value"] < 1
    assert process_state() == before
    assert main(["eval", str(tmp_path), "--nproc=1"]) == 2
    assert "'close_enough' was handed over from Python" in capfd.readouterr().err


@pytest.mark.learning
def test_several_rewards_and_sources_each_get_their_metrics(tmp_path):
    def brief(completions, answer, **_):
        assert len(set(answer)) == 1 and isinstance(answer[0], int)
        return [1 / len(completion or " ") for completion in completions]

    for name, numbers in (("easy", range(4)), ("hard", range(885, 889))):
        lines = (json.dumps({"prompt": f"What is {n} + {n}?", "answer": 2 * n}) for n in numbers)
        (tmp_path / f"{name}.jsonl").write_text("\n".join(lines))
    overrides = SMALL | {
        "output_dir": tmp_path / "run",
        "allocator.name": "uniform",
        "trainer.batch_rollouts": 64,
    }
    data, reward = (
        [tmp_path / "easy.jsonl", tmp_path / "hard.jsonl"],
        [{"function": brief, "weight": 0.5}, "math"],
    )
    cero.train("tiny.yaml", data=data, reward=reward, overrides=overrides)
    [step] = rows(tmp_path / "run")
    assert step["reward_mean"] == pytest.approx(step["reward/math"] + 0.5 * step["reward/brief"])
    assert step["source/easy/rollouts"] == step["source/hard/rollouts"] == 32
    assert step["source/easy/success_rate"] > step["source/hard/success_rate"]
    assert step["source/easy/success_rate"] + step["source/hard/success_rate"] == 2 * step["reward/math"]


def test_other_rows_do_not_resume_a_run(tmp_path):
    def go(data, steps):
        overrides = SMALL | {"output_dir": tmp_path, "trainer.max_steps": steps}
        return cero.train("tiny.yaml", data=data, reward=lambda weight: weight, overrides=overrides)

    go(ROWS, 1)
    with pytest.raises(UserError, match="the columns that the reward reads"):
        go([row | {"weight": 1} for row in ROWS], 2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"data": ROWS, "reward": lambda goal: 1}, UserError, "asks for 'goal'.*prompt, Goal, weight"),
        ({"data": ROWS}, UserError, "no column named"),
        ({"data": []}, UserError, "must have rows"),
        ({"data": {"train": ROWS}}, UserError, "one split"),
        ({"data": [{"prompt": "a", "when": object()}]}, UserError, "holds a object"),
        ({"reward": 3}, UserError, "Give a function"),
        ({"reward": lambda completions: [1]}, TrainingError, "Return a number for each"),
        ({"reward": lambda response: 1 / 0}, TrainingError, "ZeroDivisionError"),
    ],
)
def test_mistakes_are_named(tmp_path, arguments, error, message):
    before = process_state()
    with pytest.raises(error, match=message):
        cero.train("tiny.yaml", overrides=SMALL | {"output_dir": tmp_path}, **arguments)
    assert process_state() == before


def test_the_command_leaves_the_process_as_it_was_too(tmp_path):
    before = process_state()
    assert (
        train_main(
            ["--config", "tiny.yaml", "--nproc=1", f"output_dir={tmp_path}", *QUICK, "trainer.max_steps=1"]
        )
        == 0
    )
    assert process_state() == before


def test_importing_cero_loads_no_library():
    script = "import sys, cero; print(*{'numpy', 'pydantic', 'torch', 'yaml'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@needs_two_devices
@pytest.mark.learning
def test_the_example_runs_under_torchrun_and_learns(warm_environment, tmp_path):
    done = run(torchrun(ROOT / "examples/own_task.py"), warm_environment, cwd=tmp_path)
    steps = rows(tmp_path / "runs/own_task")
    assert (tmp_path / "runs/own_task/logs/rank1.log").exists()
    assert (
        sum(step["reward/has_length"] for step in steps[-3:])
        > sum(step["reward/has_length"] for step in steps[:3]) + 1
    )
    assert "Held out:" in done.stdout
