"""The commands on real vLLM and DeepSpeed, and on GPUs where there are any."""

import json
import signal

import pyarrow.parquet as pq
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from cero.config import load_config
from cero.distributed.launch import EXIT_STOPPED
from cero.training.start import train
from scripts.kill_test import differences, kill_when, saving, steps_done
from tests.commands import BIN, PATIENCE_SECONDS, rows, run, start, summary, train_command, wait_for_step

pytestmark = pytest.mark.engines


def test_the_run_folder(unbroken):
    folder, _ = unbroken
    metrics, totals = rows(folder), summary(folder)
    assert [row["step"] for row in metrics] == list(range(1, totals["steps"] + 1))
    assert metrics[-1]["rollouts_used"] == totals["rollouts_used"] == totals["budget"]
    assert sum(row["batch_rollouts"] for row in metrics) == totals["budget"]
    assert all(0 < row["logprob_gap"] < 1e-3 and row["step_seconds"] > 0 for row in metrics)
    assert totals["rollout_engine"] == "vllm"
    assert {"torch", "deepspeed"} <= totals["versions"].keys()
    assert sum(pq.read_table(folder / "prompts.parquet")["rollouts"].to_pylist()) == totals["budget"]
    assert load_config(folder / "config.yaml") == load_config("tiny.yaml", [f"output_dir={folder}"])
    assert len(list((folder / "checkpoints").iterdir())) == 2


@pytest.mark.learning
def test_it_learns_and_is_evaluated_before_during_and_after(unbroken):
    folder, _ = unbroken
    evals, totals = rows(folder, "eval.jsonl"), summary(folder)
    assert [row["step"] for row in evals] == [0, totals["steps"] // 2, totals["steps"]]
    assert (
        evals[0]["accuracy"] == totals["accuracy_before"] < totals["accuracy_after"] == evals[-1]["accuracy"]
    )


@pytest.mark.learning
def test_the_final_model_loads_in_transformers_and_adds(unbroken):
    final = unbroken[0] / "final"
    model, tokenizer = AutoModelForCausalLM.from_pretrained(final), AutoTokenizer.from_pretrained(final)
    chat = [{"role": "user", "content": "What is 4 + 5?"}]
    inputs = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")
    assert tokenizer.decode(model.generate(**inputs, max_new_tokens=4)[0]).endswith("<|answer|>9<|end|>")


def test_library_chatter_stays_off_the_screen(unbroken):
    folder, done = unbroken
    assert "INFO" in (folder / "logs/rank0.log").read_text()
    assert done.stdout == ""
    assert "INFO" not in done.stderr
    assert "WARNING" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("The model is in ")
    assert all(word in done.stderr for word in ("rollouts, step", "reward", "of groups mixed", "left"))


def test_kills_and_signals_change_nothing(unbroken, warm_environment, tmp_path):
    command = train_command(tmp_path)
    assert kill_when(command, warm_environment, lambda: steps_done(tmp_path) >= 6)
    assert kill_when(command, warm_environment, lambda: steps_done(tmp_path) > 8 and saving(tmp_path))
    with start(command, warm_environment) as process:
        wait_for_step(process, tmp_path, steps_done(tmp_path) + 1)
        process.send_signal(signal.SIGTERM)
        assert "Stopped by a signal" in process.communicate(timeout=PATIENCE_SECONDS)[1]
    assert process.returncode == EXIT_STOPPED
    stopped_at = steps_done(tmp_path)
    assert f"Resuming at step {stopped_at} " in run(command, warm_environment).stderr
    if torch.cuda.is_available():  # GPU kernels do not promise the same bits twice
        assert [row["step"] for row in rows(tmp_path)] == list(range(1, summary(tmp_path)["steps"] + 1))
    else:
        assert differences(tmp_path, unbroken[0]) == []


def test_evaluating_does_not_change_training(unbroken, world, tmp_path):
    if torch.cuda.is_available():
        pytest.skip("GPU kernels do not promise the same bits twice")
    train(load_config("tiny.yaml", [f"output_dir={tmp_path}", "eval.every_steps=3", "eval.samples=2"]), world)
    assert differences(tmp_path, unbroken[0]) == ["eval.jsonl", "summary.json"]


def test_cero_eval_gives_the_runs_own_score(unbroken, environment, tmp_path):
    folder, _ = unbroken
    done = run([BIN / "cero", "eval", folder, "--json", "--nproc=1", "--output", tmp_path], environment)
    score = json.loads(done.stdout)["average"]["avg@8"]
    assert score["value"] == pytest.approx(summary(folder)["accuracy_after"], abs=0.005)
    [saved] = tmp_path.iterdir()
    verdicts = [verdict for row in rows(saved, "samples.jsonl") for verdict in row["correct"]]
    assert sum(verdicts) / len(verdicts) == pytest.approx(score["value"])


def test_the_history_replays_in_the_simulator(unbroken, environment):
    done = run([BIN / "cero", "simulate", "--trace", unbroken[0] / "history.csv", "--json"], environment)
    assert json.loads(done.stdout)["cero"]["spent"] > 0.99


def test_the_papers_config_on_the_real_files(public_data, model_folder, warm_environment, tmp_path):
    sets = ["aime24", "aime25", "aime26", "amc23"]
    overrides = [
        f"output_dir={tmp_path}",
        f"model.path={model_folder()}",
        f"data.train={public_data / 'train/dapo-math-17k.parquet'}",
        "eval.sets=" + ",".join(str(public_data / f"benchmarks/{name}.jsonl") for name in sets),
        *("trainer.max_steps=3", "trainer.batch_rollouts=32", "rollout.max_new_tokens=8", "eval.samples=2"),
    ]
    done = run([BIN / "cero-train", "--config", "qwen3_4b.yaml", "--nproc=1", *overrides], warm_environment)
    assert "problems of amc23" in done.stderr, "the overlap with AMC23 is reported"
    assert [row["step"] for row in rows(tmp_path)] == [1, 2, 3]
    assert [list(row["sets"]) for row in rows(tmp_path, "eval.jsonl")] == [sets, sets]
    assert len(rows(tmp_path, "eval/step-000003.jsonl")) == 130
