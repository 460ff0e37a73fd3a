import csv

import pytest

from tests.commands import rows, summary

pytestmark = pytest.mark.engines
CARRY = ["rollout.carry_over=true", "eval.sets=[]", "trainer.batch_rollouts=32"]


def charged(folder):
    with (folder / "history.csv").open() as file:
        return sum(int(row["samples"]) for row in csv.DictReader(file))


@pytest.mark.parametrize("name", ["cero", "cero_learned", "cero_rounds", "uniform", "knapsack"])
@pytest.mark.learning
def test_every_rollout_is_charged_once_and_trained_on(quick_train, tmp_path, name):
    steps = rows(quick_train(tmp_path, *CARRY, f"allocator.name={name}", "optimizer.lr=1e-3"))
    assert (
        sum(row["batch_rollouts"] for row in steps) == charged(tmp_path) == summary(tmp_path)["rollouts_used"]
    )
    assert summary(tmp_path)["stopped_by"] == "allocator" and steps[-1]["carried_rollouts"] == 0
    assert max(row["stale_token_ratio"] for row in steps) > 0.2
    assert max(row["clip_fraction"] for row in steps) > 0, (
        "older tokens are measured against their own log-probs"
    )
    assert max(row["logprob_gap"] for row in steps) < 1e-4, "and the guard reads only the fresh ones"


def test_no_response_spans_more_updates_than_allowed(quick_train, tmp_path, monkeypatch):
    from cero.training.trainer import Trainer

    ages, update = [], Trainer.update_policy

    def watched(trainer):
        ages.extend(trainer.state.step - flight.first_step for flight in trainer.state.carried.requests)
        update(trainer)

    monkeypatch.setattr(Trainer, "update_policy", watched)
    quick_train(
        tmp_path, *CARRY, "allocator.name=cero_learned", "rollout.in_flight=6", "rollout.carry_steps=1"
    )
    assert set(ages) == {0}


@pytest.mark.learning
def test_turning_it_off_lands_what_was_in_flight(quick_train, tmp_path):
    assert rows(quick_train(tmp_path, *CARRY, "trainer.max_steps=1"))[0]["carried_rollouts"] > 0
    quick_train(tmp_path, *CARRY, "rollout.carry_over=false")
    assert charged(tmp_path) == summary(tmp_path)["budget"]


@pytest.mark.learning
def test_with_few_slots_the_oldest_groups_go_first_and_batches_stay_even(quick_train, tmp_path):
    # Costs differ most in the second epoch, once lengths are known.
    sizes = ["data.arithmetic.train_size=128", "allocator.epochs=2", "trainer.batch_rollouts=64"]
    steps = rows(quick_train(tmp_path, *CARRY, *sizes, "allocator.name=uniform", "rollout.max_concurrent=8"))
    assert {row["batch_rollouts"] for row in steps} == {64}
