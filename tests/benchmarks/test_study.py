import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.study import plan
from benchmarks.study.ledger import Outcome, read_ledger, record
from benchmarks.study.plan import Trial
from benchmarks.study.results import Arm, saving
from benchmarks.study.search import climb, tune, tuned_trial
from benchmarks.study.summary import summary_table
from benchmarks.study.task import HARD, carries
from cero.config import load_config
from tests.commands import ROOT

TRIAL = Trial("maze", "grpo_8", 1e-4, 128, 0)
PUBLISHED = read_ledger(ROOT / "docs/study.csv")


def test_nothing_that_is_reported_was_trained_or_searched_on(tmp_path):
    sides = [
        [json.loads(line)["problem"] for line in path.read_text().splitlines()]
        for path in HARD.write(tmp_path)
    ]
    assert [len(set(side)) for side in sides] == [HARD.size, HARD.held_out_size]
    train, held_out = ({frozenset(text.strip("What is?").split(" + ")) for text in side} for side in sides)
    assert not train & held_out
    assert not {*plan.SEEDS, *plan.LONG_SEEDS} & set(plan.SEARCH_SEEDS)


@pytest.mark.parametrize(("operands", "count"), [((12, 13), 0), ((90, 90), 0), ((19, 3), 1), ((199, 1), 2)])
def test_carries(operands, count):
    assert carries(*operands) == count


@pytest.mark.parametrize("task", plan.TASKS)
def test_the_arms_differ_only_in_their_allocator_baseline_and_reuse(task, tmp_path):
    arms = [arm for arm in plan.ARMS if task in plan.SMALL_POOLS or not arm.endswith(plan.EPOCHS)]
    configs = [
        load_config(t.config, t._overrides(tmp_path))
        for t in (replace(TRIAL, task=task, arm=a) for a in arms)
    ]
    baseline = {"baseline", "posterior_scale", "confidence_penalty"}
    own = {"data": {"max_prompts"}, "allocator": True, "loss": baseline, "reuse": True}
    assert len({config.model_dump_json(exclude=own) for config in configs}) == 1
    assert {(config.allocator.budget, config.trainer.batch_rollouts) for config in configs} == {(128, 64)}


def test_the_climb_ends_at_a_peak_however_far_that_is():
    assert [climb(lambda step, peak=peak: -abs(step - peak)) for peak in (-5, 0, 3)] == [-5, 0, 3]


def test_one_dip_does_not_end_the_search():
    accuracies = {5e-4: 33.1, 7.1e-4: 33.0, 1e-3: 35.5, 1.4e-3: 35.0, 2e-3: 39.0}

    def run(trial):
        return Outcome(accuracies.get(trial.lr, 30.0), 0, 0, 0, 0, 0, 0)

    assert tune("coins", "winners_reuse", run) == (2e-3, 39.0)


def arm(name, speed):
    budgets, noise = (100, 200, 400, 800), np.random.default_rng(len(name))
    rows = [
        [Outcome(np.log(speed * b) + noise.normal(0, 0.05), 90, 0, 0, b, b, 0) for _ in range(5)]
        for b in budgets
    ]
    return Arm(replace(TRIAL, arm=name), budgets, rows)


@pytest.mark.parametrize("speed", [3, 0.5])
def test_the_saving_is_the_ratio_of_budgets_at_equal_accuracy(speed):
    assert saving(arm("slow", 1), arm("other", speed)) == pytest.approx(speed, rel=0.2)


def test_the_published_table_follows_from_the_published_runs_and_needs_them_all():
    used = set()

    def run(trial):
        used.add(trial)
        return PUBLISHED[trial]

    assert summary_table(run) in (ROOT / "docs/study.md").read_text()
    assert used == PUBLISHED.keys()


def test_every_published_run_had_the_prompts_and_settings_that_it_names():
    with (ROOT / "docs/study.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(read_ledger(ROOT / "docs/study.csv"))
    pools = {
        (row["task"], row["arm"].endswith(plan.EPOCHS), int(row["prompts"]), row["data"]) for row in rows
    }
    assert len(pools) == len(plan.TASKS) + len(plan.SMALL_POOLS)
    assert {task: prompts for task, small, prompts, _ in pools if small} == plan.SMALL_POOLS


def test_the_ledger_neither_takes_nor_gives_a_run_under_other_settings(tmp_path):
    path, outcome = tmp_path / "study.csv", Outcome(*range(7), settings=TRIAL.settings)
    record(path, [(TRIAL, outcome)])
    assert read_ledger(path) == {TRIAL: outcome}
    with pytest.raises(RuntimeError, match="other settings"):
        record(path, [(replace(TRIAL, arm="grpo_8_epochs"), outcome)])
    path.write_text(path.read_text().replace(TRIAL.settings, "outdated"))
    assert read_ledger(path) == {}


@pytest.mark.parametrize(
    ("task", "name", "row"),
    [
        *((task, "grpo", plan.GRPO) for task in ("maze", "countdown")),
        *((task, "learned", plan.RECIPE) for task in ("maze", "countdown")),
        ("maze", "reuse", plan.AUTO),
    ],
)
def test_the_shipped_configs_are_the_tuned_arms(task, name, row, tmp_path):
    shipped, trial = load_config(f"{task}_{name}.yaml"), tuned_trial(task, row, PUBLISHED.__getitem__)
    tuned = load_config(trial.config, replace(trial, budget=shipped.allocator.budget).overrides(tmp_path))
    apart = {"output_dir": True, "checkpoint": True, "rollout": {"engine"}, "eval": {"every_steps"}}
    assert shipped.model_dump(exclude=apart) == tuned.model_dump(exclude=apart)


@pytest.mark.engines
def test_a_trial_gives_the_same_result_alone_and_after_others(tmp_path, world, monkeypatch):
    from benchmarks.study.quick import QuickRunner

    monkeypatch.setattr("benchmarks.study.scoring.SAMPLES", 1)
    small, run = replace(TRIAL, arm="grpo_8_epochs"), QuickRunner(tmp_path)
    whole, after = run(TRIAL), run(small)
    assert after == QuickRunner(tmp_path)(small)
    assert (whole.prompts, after.prompts) == (4000, 500) and whole.generated_tokens != after.generated_tokens
    assert (whole.settings, after.settings) == (TRIAL.settings, small.settings)


@pytest.mark.engines
def test_the_quick_sampler_trains_as_the_transformers_engine_does(tmp_path, world, monkeypatch):
    from benchmarks.study import quick

    monkeypatch.setattr("benchmarks.study.scoring.SAMPLES", 1)
    trial = replace(TRIAL, arm="winners_reuse")
    ours = quick.QuickRunner(tmp_path)(trial)
    monkeypatch.setattr(quick, "CompiledLearner", quick.CompiledLearner.__base__)
    theirs = quick.QuickRunner(tmp_path).train(trial.load(tmp_path), quick.StepList(), own_sampler=False)
    # Rounding may turn a draw that falls on the edge between two tokens.
    assert ours.generated_tokens == pytest.approx(theirs.generated_tokens, rel=0.02)
    assert (ours.accuracy, ours.entropy) == pytest.approx((theirs.accuracy, theirs.entropy), rel=0.02)


@pytest.mark.engines
def test_the_compiled_layers_give_torchs_log_probs_and_gradients():
    import torch

    from benchmarks.study.layers import CompiledPolicy
    from cero.learner.attention import PACKED_ATTENTION
    from cero.learner.head import Shaping
    from cero.learner.packing import pack
    from cero.learner.policy import Policy
    from cero.models.source import open_model
    from cero.records import Rollout, Sample

    model, rng = open_model(load_config("maze.yaml").model).load(PACKED_ATTENTION), np.random.default_rng(0)
    rollouts = [Rollout(rng.integers(2, 5, n), np.zeros(n)) for n in rng.integers(1, 90, 21)]
    packed = pack([Sample([3, 4], rollout, 0, 0) for rollout in rollouts], torch.device("cpu"), varlen=False)
    weights, found = torch.tensor(rng.standard_normal(len(packed.targets))), []
    for kind in (Policy, CompiledPolicy):
        model.zero_grad()
        ((logprobs := kind(model, Shaping(1.0), 1024)(packed)) * weights).sum().backward()
        found.append([logprobs.detach(), *(parameter.grad.to_dense() for parameter in model.parameters())])
    assert max((theirs - ours).norm() / theirs.norm() for theirs, ours in zip(*found, strict=True)) < 1e-4
