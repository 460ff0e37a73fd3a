"""Sampling and scoring the held-out sets."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from cero.collection.collector import Collector, Order
from cero.config import Config
from cero.errors import BrokenEnvironmentError, RewardError
from cero.evaluation.rewards import headline_of, with_rewards
from cero.evaluation.scores import Counts, Scores, score_sets
from cero.records import Group, Prompt, Sampling
from cero.rollout.seeds import derive_seed


def evaluate(
    collector: Collector, sets: Mapping[str, Sequence[Prompt]], config: Config, step: int = 0
) -> tuple[Scores, list[dict[str, Any]]]:
    """The scores, and a row for each problem with its samples. `step` is the weights', for rewards that ask.

    The seeds are evaluation's own and the same at every step, so that a change in score is the model's.
    """
    named = [(name, prompt) for name, prompts in sets.items() for prompt in prompts]
    samples = config.eval.samples
    orders = [
        Order(prompt, samples, derive_seed(config.seed, "eval", prompt.problem.id)) for _, prompt in named
    ]
    groups, _ = collector.collect(
        orders, Sampling(config.eval_new_tokens, config.eval.temperature, config.eval.top_p), step=step
    )
    by_set: dict[str, list[Group]] = {name: [] for name in sets}
    rows = []
    for (name, prompt), group in zip(named, groups, strict=True):
        by_set[name].append(group)
        rows.append({"set": name, **_row(collector, prompt, group)})
    owners = {name: prompt.problem.task for name, prompt in named}
    return _with_tasks(score_groups(by_set, config), by_set, owners, config), rows


def _with_tasks(
    whole: Scores, sets: Mapping[str, Sequence[Group]], owners: Mapping[str, str], config: Config
) -> Scores:
    tasks = {
        task: _scored(own_sets, own)
        for task, own in config.by_task().items()
        if task and (own_sets := {name: groups for name, groups in sets.items() if owners[name] == task})
    }
    if not tasks:
        return whole
    by_reward = any(scores["headline"] == "reward" for scores in tasks.values())
    return {**whole, "headline": "reward" if by_reward else "accuracy", "tasks": tasks}


def score_groups(sets: Mapping[str, Sequence[Group]], config: Config) -> Scores:
    _require_scored_samples({name: _counts(groups) for name, groups in sets.items()})
    return _scored(sets, config)


def _scored(sets: Mapping[str, Sequence[Group]], config: Config) -> Scores:
    successes = {name: [group.successes for group in groups] for name, groups in sets.items()}
    trials = {name: [group.trials for group in groups] for name, groups in sets.items()}
    verdicts = (verdict for groups in sets.values() for group in groups for verdict in group.verdicts)
    return {
        **with_rewards(score_sets(successes, config.eval.samples, trials), sets),
        "headline": headline_of(config.reward, verdicts),
        "counts": {name: _counts(groups) for name, groups in sets.items()},
    }


def _row(collector: Collector, prompt: Prompt, group: Group) -> dict[str, Any]:
    row: dict[str, Any] = {
        "id": prompt.problem.id,
        "problem": prompt.problem.text,
        "gold": prompt.problem.gold,
        "responses": [collector.text(rollout) for rollout in group.rollouts],
        "correct": [verdict.success if verdict.scored else None for verdict in group.verdicts],
        "rewards": [verdict.reward if verdict.scored else None for verdict in group.verdicts],
        "truncated": [rollout.truncated for rollout in group.rollouts],
        "grader_killed": [verdict.killed for verdict in group.verdicts],
    }
    if any(verdict.parts for verdict in group.verdicts):
        row["reward_parts"] = [verdict.parts for verdict in group.verdicts]
    if episodes := [rollout.episode for rollout in group.rollouts if rollout.episode]:
        row["conversations"] = [episode.conversation for episode in episodes]
        row["failures"] = [episode.failure or None for episode in episodes]
    return row


def _counts(groups: Sequence[Group]) -> Counts:
    failures = [rollout.failure for group in groups for rollout in group.rollouts if rollout.failure]
    samples = sum(len(group.rollouts) for group in groups)
    return {
        "samples": samples,
        "failed": len(failures),
        "unscored": samples - len(failures) - sum(group.trials for group in groups),
        "first_failure": next(iter(failures), None),
    }


def _require_scored_samples(counts: Mapping[str, Counts]) -> None:
    for name, each in counts.items():
        if each["failed"] + each["unscored"] < each["samples"]:
            continue
        if each["failed"]:
            raise BrokenEnvironmentError(
                f"the environment failed in every episode of an evaluation set: {each['first_failure']}"
            )
        raise RewardError(
            f"every reward returned None on the evaluation set {name}. Take it out of eval.sets."
        )
    if failed := [each for each in counts.values() if each["failed"]]:
        logging.getLogger("cero").warning(
            f"The environment failed in {sum(each['failed'] for each in failed):,} held-out episodes, "
            f"which are left out: {failed[0]['first_failure']}"
        )
