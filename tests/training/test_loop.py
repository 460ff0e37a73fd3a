import csv
from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest

from cero.batch.buffer import Buffer
from cero.errors import TrainingError
from cero.records import Group, Rollout, Verdict
from tests.commands import rows, summary

pytestmark = pytest.mark.engines


def history(folder):
    with (folder / "history.csv").open() as file:
        return [{key: int(value) for key, value in row.items()} for row in csv.DictReader(file)]


@pytest.mark.parametrize("name", ["cero", "uniform", "knapsack", "cero_rounds", "cero_printed"])
def test_every_rollout_is_charged_and_trained_on(quick_train, tmp_path, name):
    quick_train(tmp_path, f"allocator.name={name}")
    totals = summary(tmp_path)
    assert sum(row["samples"] for row in history(tmp_path)) == totals["rollouts_used"] <= totals["budget"]
    assert sum(row["batch_rollouts"] for row in rows(tmp_path)) == totals["rollouts_used"] > 0


def test_whole_groups_fill_batches_across_epochs_and_the_last_part_batch_is_flushed(quick_train, tmp_path):
    quick_train(tmp_path, "allocator.name=uniform", "trainer.batch_rollouts=77")
    assert [row["batch_rollouts"] for row in rows(tmp_path)] == [80, 80, 80, 80, 64]


def test_each_round_is_one_update(quick_train, tmp_path):
    quick_train(tmp_path, "allocator.name=cero_rounds")
    rounds = Counter()
    for row in history(tmp_path):
        rounds[row["epoch"]] += row["samples"]
    assert {row["epoch"]: row["batch_rollouts"] for row in rows(tmp_path)} == rounds


@pytest.mark.learning
def test_dapo_pays_for_the_groups_that_it_drops(quick_train, tmp_path):
    quick_train(tmp_path, "allocator.name=dapo")
    mixed = sum(row["samples"] for row in history(tmp_path) if 0 < row["successes"] < row["samples"])
    assert sum(row["batch_rollouts"] for row in rows(tmp_path)) == mixed < summary(tmp_path)["rollouts_used"]
    assert rows(tmp_path)[0]["effective_prompt_ratio"] < 1


@pytest.mark.parametrize(
    "overrides",
    [
        ["allocator.name=cero_printed", "allocator.epochs=1"],
        ["allocator.name=dapo", "allocator.dapo_patience=1", "rollout.max_new_tokens=1"],
    ],
    ids=["only an empty epoch", "nothing to train on"],
)
@pytest.mark.learning
def test_a_run_that_leaves_its_budget_unspent_says_why(quick_train, tmp_path, capfd, overrides):
    quick_train(tmp_path, *overrides)
    assert rows(tmp_path) == []
    assert "unspent" in summary(tmp_path)["unspent_reason"]
    assert summary(tmp_path)["unspent_reason"] in capfd.readouterr().err


@pytest.mark.learning
def test_a_revisited_prompt_gets_fresh_samples(quick_train, tmp_path):
    quick_train(tmp_path, "allocator.name=uniform", "optimizer.lr=1e-12")
    visits = {(row["prompt_index"], row["successes"]) for row in history(tmp_path)}
    assert len(visits) > 12


def test_a_warm_start_is_matched_by_id_and_not_needed_to_resume(quick_train, tmp_path):
    first = quick_train(tmp_path / "first", "allocator.name=uniform")
    warm = [f"allocator.warm_start={first}", "data.arithmetic.train_size=14"]
    second = quick_train(tmp_path / "second", *warm, "trainer.max_steps=1")
    table = pq.read_table(second / "prompts.parquet").to_pylist()
    known = [row["posterior_a"] + row["posterior_b"] - row["rollouts"] > 2.5 for row in table]
    assert known == [True] * 12 + [False] * 2
    (first / "prompts.parquet").unlink()
    quick_train(second, *warm)
    assert summary(second)["stopped_by"] == "allocator"


@pytest.mark.learning
def test_a_users_own_reward_and_allocator(quick_train, tmp_path, monkeypatch):
    (tmp_path / "own_parts.py").write_text(
        "import numpy as np\n"
        "from cero.allocation import Allocator\n"
        "class Triples(Allocator):\n"
        "    def group_sizes(self):\n"
        "        return np.full(self.size, 3)\n"
        "def quarter(response):\n"
        "    return 0.25\n"
    )
    monkeypatch.chdir(tmp_path)
    folder = quick_train(
        tmp_path / "run", "allocator.name=own_parts:Triples", "reward.function=own_parts:quarter"
    )
    assert {row["samples"] for row in history(folder)} == {3}
    assert {row["reward_mean"] for row in rows(folder)} == {0.25}


@pytest.mark.learning
def test_with_sync_turned_off_the_run_stops(quick_train, tmp_path, monkeypatch):
    monkeypatch.setattr("cero.training.trainer.Trainer.sync_weights", lambda trainer: None)
    with pytest.raises(TrainingError, match="weights are out of sync"):
        quick_train(tmp_path, "optimizer.lr=1e-3", "loss.baseline=posterior")
    *before, last = (row["grad_norm"] for row in rows(tmp_path))
    assert last > 0 and not any(before), "it stops right after the first step that moves"


@pytest.mark.learning
def test_in_bfloat16_a_stale_sampler_is_caught_long_before_the_gap_shows_it(
    quick_train, tmp_path, monkeypatch
):
    slow = ["model.dtype=bfloat16", "optimizer.lr=1e-5", "trainer.batch_rollouts=48", "eval.sets=[]"]
    assert len(rows(quick_train(tmp_path / "healthy", *slow))) == 8
    monkeypatch.setattr("cero.training.trainer.Trainer.sync_weights", lambda trainer: None)
    with pytest.raises(TrainingError, match="the sampler has not changed"):
        quick_train(tmp_path / "stale", *slow)
    assert max(row["logprob_gap"] for row in rows(tmp_path / "stale")) < 0.05


def test_a_sampler_that_computes_another_model_stops_the_run_before_any_rollout(
    quick_train, tmp_path, monkeypatch
):
    weights = "cero.learner.grpo.Learner.named_weights"
    monkeypatch.setattr(weights, lambda self: ((name, 0.5 * w) for name, w in self.policy.named_weights()))
    with pytest.raises(TrainingError, match="disagree about this model"):
        quick_train(tmp_path)
    assert history(tmp_path) == rows(tmp_path, "eval.jsonl") == []


def test_dapo_fills_a_batch_in_few_rounds():
    random, buffer, rounds = np.random.default_rng(0), Buffer(2048), []
    group = Group(
        [1], [Rollout(np.zeros(1, np.int32), np.zeros(1, np.float32))] * 8, [Verdict(0.0, False)] * 8
    )
    for _ in range(30):
        rounds.append(0)
        while not buffer.full:
            count = -(-buffer.wanted // 8)
            buffer.add([group] * count, random.random(count) < 0.4)
            rounds[-1] += 1
        assert buffer.drain()[1]["batch_rollouts"] < 1.35 * 2048
    assert np.mean(rounds) < 1.5
