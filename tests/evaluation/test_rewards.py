"""The mean reward in evaluations, and what leads."""

import json

import numpy as np
import pytest

import cero
from cero.cli.main import main
from cero.config import load_config
from cero.config.reward import RewardConfig
from cero.errors import BrokenEnvironmentError, RewardError
from cero.evaluation.progress import before_and_after, best_steps, describe_progress
from cero.evaluation.rewards import headline_of, mean_estimate
from cero.evaluation.scores import format_scores, score_sets
from cero.records import Group, Verdict
from cero.runs.checkpoints import list_checkpoints, step_of
from cero.training.evaluation import score_groups, with_every_sample_scored
from tests.commands import rows
from tests.report.folders import episode, group_of

JUDGED = load_config("tiny.yaml", ["reward.function=a:judge", "eval.samples=2"])
CRASH = episode(None, failure="OSError: down")


def scored(sets, config):
    return score_groups(with_every_sample_scored(sets, config.reward), config)


def evaluation(step, *rewards):
    """A line of eval.jsonl, from one problem and a lone reward function."""
    verdicts = [Verdict(reward, reward >= 1, deciding=reward) for reward in rewards]
    scores = scored({"a": [Group([1], [episode(0)[0]] * len(rewards), verdicts)]}, JUDGED)
    return {"step": step, "accuracy": scores["average"]["avg@2"]["value"], **scores}


def test_a_failed_episode_earns_nothing_and_only_an_unscored_one_is_left_out():
    large = [
        group_of(episode(0.2), episode(0.4)),
        group_of(episode(0.7), CRASH),
        group_of(CRASH, episode(None)),
    ]
    rollout, _ = episode(0)
    small = [Group([1], [rollout] * 2, [Verdict(0.9, False, parts={"judge": 0.9}, deciding=0.9)] * 2)]
    scores = json.loads(json.dumps(scored({"large": large, "small": small}, JUDGED), allow_nan=False))
    means = {measure: each["value"] for measure, each in scores["average"].items() if "reward" in measure}
    assert means == pytest.approx({"reward": (0.65 / 3 + 0.9) / 2, "reward/judge": 0.65, "reward/form": 0.1})
    assert "reward/form" not in scores["sets"]["small"]
    assert scores["counts"]["large"] == {
        "samples": 6,
        "truncated": 0,
        "killed": 0,
        "failed": 2,
        "unscored": 1,
        "first_failure": "OSError: down",
    }
    shown = format_scores(scores)
    assert shown.startswith("  large    reward  0.217") and "%" not in shown and "reward/judge 0.650" in shown
    assert "2 of 6 samples count as wrong" in shown and "1 of 6 samples are left out" in shown


@pytest.mark.parametrize(
    ("nothing", "error"), [(CRASH, BrokenEnvironmentError), (episode(None), RewardError)]
)
def test_a_set_with_nothing_to_score_is_an_error(nothing, error):
    with pytest.raises(error, match="evaluation set"):
        scored({"a": [group_of(episode(1))], "b": [group_of(nothing)]}, JUDGED)


def test_the_rewards_interval_covers_the_truth_about_95_times_in_100():
    rng = np.random.default_rng(0)
    intervals = [mean_estimate([rng.normal(-3, 2, 5).tolist()]) for _ in range(1000)]
    assert 0.92 < np.mean([interval["low"] <= -3 <= interval["high"] for interval in intervals]) < 0.98


@pytest.mark.parametrize(
    ("scores", "settings", "headline"),
    [
        ([0.87], {}, "reward"),
        ([-2, 1.3], {}, "reward"),
        ([3, 7, 9], {}, "reward"),
        ([0], {}, "accuracy"),
        ([0, 0.5, 1], {}, "accuracy"),
        ([0, 2], {}, "accuracy"),
        ([3, 7, 9], {"success_threshold": 7}, "accuracy"),
    ],
)
def test_the_reward_leads_where_no_threshold_tells_passes_from_failures(scores, settings, headline):
    config = RewardConfig(function="a:judge", **settings)
    verdicts = [Verdict(score, score >= config.success_threshold, deciding=score) for score in scores]
    assert headline_of(config, verdicts) == headline


def test_the_best_step_follows_the_headline_and_is_never_one_that_has_lost():
    judged = [evaluation(step, reward) for step, reward in enumerate([0.2, 0.9, 0.9, 0.5])]
    assert best_steps(judged, "a") == best_steps(judged, "average") == [1]
    passes = [evaluation(0, 1, 0, 0), evaluation(1, 1, 1, -9), evaluation(2, 1, 1, -8)]
    assert [best_steps(passes[:count], "a") for count in (2, 3)] == [[1], [2]], "the reward only breaks a tie"
    assert best_steps([*passes, evaluation(3, -3.0)], "a") == [2], "the checkpoint of step 0 is gone by now"


def test_the_closing_lines_lead_with_what_tells_and_repeat_nothing():
    def closing(*evaluations):
        return list(describe_progress(before_and_after(evaluations, 1)))

    assert closing(evaluation(0, 0.4), evaluation(1, 0.87)) == ["Held-out reward: 0.400 before, 0.870 after."]
    assert closing(evaluation(0, 0, 1), evaluation(1, 1, 1)) == [
        "Held-out accuracy: 50.0% before, 100.0% after."
    ]
    assert "reward" not in format_scores(evaluation(0, 0, 1))
    assert (
        closing(evaluation(0, -1, 1), evaluation(1, 1, 1))[1] == "Held-out reward: 0.000 before, 1.000 after."
    )
    assert closing() == []


def test_what_an_earlier_release_saved_still_counts():
    earlier = [{"step": 0, "accuracy": 0.5} | score_sets({"a": [1]}, 2), evaluation(1, 0, 0)]
    summary = before_and_after(earlier, 1)
    assert (best_steps(earlier, "a"), summary["reward_before"], summary["reward_after"]) == ([0], None, 0)
    for each in (summary, {"accuracy_before": 0.5, "accuracy_after": 0.0}):
        assert list(describe_progress(each)) == ["Held-out accuracy: 50.0% before, 0.0% after."]


class Brittle:
    """An odd seed fails at the first move."""

    def reset(self, seed):
        self._breaks = seed % 2
        return "", {}

    def step(self, text):
        if self._breaks:
            raise OSError(f"cannot play [{text}]")
        return "", 0.0, True, False, {}


@pytest.mark.engines
def test_a_judged_run_with_failing_episodes_from_its_evaluations_to_its_report(tmp_path, capfd):
    run, data = tmp_path / "run", [{"prompt": f"{10 + seed} 40", "seed": seed} for seed in range(12)]
    overrides = {
        "output_dir": run,
        "rollout.engine": "transformers",
        "allocator": {"name": "uniform", "group_size": 4, "epochs": 2},
        "trainer": {"batch_rollouts": 8, "max_steps": 3},
        "environment.retries": 0,
        "reward.score_truncated": True,
        "eval": {"every_steps": 1, "samples": 4},
        "checkpoint": {"keep": 1, "keep_best": "average"},
    }
    reward = ["tests.worker_rewards:peaks_at_step_1", "environment"]
    summary = cero.train(
        "guess.yaml",
        data=data[:10],
        eval_data=data[10:],
        reward=reward,
        environment=f"{__name__}:Brittle",
        overrides=overrides,
    ).summary
    assert [row["reward"] for row in rows(run, "eval.jsonl")] == pytest.approx([0.2, 0.435, 0.25, 0.3])
    assert (summary["reward_before"], summary["reward_after"], summary["best_step"]) == pytest.approx(
        (0.2, 0.3, 1)
    )
    assert [step_of(path) for path in list_checkpoints(run / "checkpoints")] == [1, 3]
    screen = capfd.readouterr().err
    assert "Held-out reward: 0.200 before, 0.300 after.\n" in screen and "Held-out accuracy" not in screen
    assert "peaks_at_step_1: 0.200 before" in screen and "as wrong: 4 of 8 before, 4 of 8 after." in screen

    assert main(["eval", str(run), "--step", "best", "--nproc=1"]) == 0
    assert "reward  0.435" in capfd.readouterr().out
    assert cero.evaluate(run)["average"]["reward"]["value"] == pytest.approx(0.3)

    kept = [each for row in rows(run, "samples.jsonl") for each in (row, *row.get("others", ()))]
    assert {each["messages"][-1]["role"] for each in kept if each["failure"]} == {"assistant"}
    assert main(["report", str(run), "--output", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "4 of 8 episodes failed" in page and "the environment failed after this turn" in page
