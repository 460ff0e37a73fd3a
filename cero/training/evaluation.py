"""Sampling and scoring the held-out sets."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cero.config import Config
from cero.config.reward import MATH, RewardConfig
from cero.credentials.scrubbing import scrubbed
from cero.envs.tools import shortened
from cero.errors import BrokenEnvironmentError, RewardError
from cero.evaluation.conditions import digest
from cero.evaluation.rewards import headline_of, with_rewards
from cero.evaluation.scores import Counts, Scores, score_sets
from cero.records import Group, GroupRequest, Prompt, Sampling, Verdict
from cero.reward.floor import floors_of, with_floors
from cero.rollout.collector import Collector
from cero.rollout.seeds import derive_seed
from cero.task import configs_of


def evaluate(
    collector: Collector, sets: Mapping[str, Sequence[Prompt]], config: Config, step: int = 0
) -> tuple[Scores, list[dict[str, Any]]]:
    """The scores, and a row for each problem with its samples. `step` is the weights', for rewards that ask.

    The seeds are evaluation's own and the same at every step, so that a change in score is the model's.
    """
    named = [(name, prompt) for name, prompts in sets.items() for prompt in prompts]
    samples = config.eval.samples
    requests = [
        GroupRequest(prompt, samples, derive_seed(config.seed, "eval", prompt.problem.id))
        for _, prompt in named
    ]
    groups, _ = collector.collect(
        requests, Sampling(config.eval_new_tokens, config.eval.temperature, config.eval.top_p), step=step
    )
    by_set: dict[str, list[Group]] = {name: [] for name in sets}
    for (name, _), group in zip(named, groups, strict=True):
        by_set[name].append(group)
    tasks, owners = configs_of(collector.tasks), {name: prompt.problem.task for name, prompt in named}
    for task, own in tasks.items():
        by_set |= with_every_sample_scored({n: by_set[n] for n in sets if owners[n] == task}, own.reward)
    rows = [
        {"set": name, **_row(collector, prompt, group)}
        for name, prompts in sets.items()
        for prompt, group in zip(prompts, by_set[name], strict=True)
    ]
    scores = _with_tasks(score_groups(by_set, config), by_set, owners, tasks)
    scores["conditions"] = {name: _conditions(prompts) for name, prompts in sets.items()}
    return scores, rows


def with_every_sample_scored(
    sets: Mapping[str, Sequence[Group]], config: RewardConfig
) -> dict[str, list[Group]]:
    """For one task's sets. A failed episode is wrong, and earns what a truncated response does."""
    _require_scored_samples(sets)
    names = [term.label for term in config.terms]
    wrong = Verdict(0.0, False, parts=dict.fromkeys(names, 0.0) if config.functions else {}, unjudged=names)
    floors = floors_of([group for groups in sets.values() for group in groups], config)

    def scored(group: Group) -> Group:
        pairs = zip(group.rollouts, group.verdicts, strict=True)
        verdicts = [wrong if rollout.failure else verdict for rollout, verdict in pairs]
        return with_floors(replace(group, verdicts=verdicts), floors, config)

    return {name: list(map(scored, groups)) for name, groups in sets.items()}


def _conditions(prompts: Sequence[Prompt]) -> dict[str, str]:
    shown = [[prompt.token_ids, prompt.problem.row and prompt.problem.row.columns] for prompt in prompts]
    return {"problems": digest([p.problem.id, p.problem.gold] for p in prompts), "prompts": digest(shown)}


def _with_tasks(
    whole: Scores,
    sets: Mapping[str, Sequence[Group]],
    owners: Mapping[str, str],
    configs: Mapping[str, Config],
) -> Scores:
    tasks = {
        task: score_groups(own_sets, own)
        for task, own in configs.items()
        if task and (own_sets := {name: groups for name, groups in sets.items() if owners[name] == task})
    }
    if not tasks:
        return whole
    by_reward = any(scores["headline"] == "reward" for scores in tasks.values())
    return {**whole, "headline": "reward" if by_reward else "accuracy", "tasks": tasks}


def score_groups(sets: Mapping[str, Sequence[Group]], config: Config) -> Scores:
    successes = {name: [group.successes for group in groups] for name, groups in sets.items()}
    trials = {name: [group.trials for group in groups] for name, groups in sets.items()}
    verdicts = [verdict for groups in sets.values() for group in groups for verdict in group.verdicts]
    scores = score_sets(successes, config.eval.samples, trials)
    # A mean of stand-ins alone could pass for a good reward, where rewards are negative.
    if config.reward.decider.function == MATH or any(verdict.deciding is not None for verdict in verdicts):
        scores = with_rewards(scores, sets)
    return {
        **scores,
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
        row["failures"] = [episode.failure or episode.crash or None for episode in episodes]
    return row


def _counts(groups: Sequence[Group]) -> Counts:
    rollouts = [rollout for group in groups for rollout in group.rollouts]
    # An agent that crashed at a limit counts as truncated.
    failures = [r.failure or r.crash for r in rollouts if r.failure or (r.crash and not r.truncated)]
    return {
        "samples": len(rollouts),
        "truncated": sum(rollout.truncated for rollout in rollouts),
        "killed": sum(verdict.killed for group in groups for verdict in group.verdicts),
        "failed": len(failures),
        "unscored": len(rollouts) - sum(group.trials for group in groups),
        "first_failure": scrubbed(failures[0]) if failures else None,
    }


def _require_scored_samples(sets: Mapping[str, Sequence[Group]]) -> None:
    for name, groups in sets.items():
        counts = _counts(groups)
        if any(group.trials for group in groups):
            if counts["failed"]:
                logging.getLogger("cero").warning(
                    f"{counts['failed']:,} of the {counts['samples']:,} episodes of {name} failed, and count as "
                    f"wrong. The first: {shortened(counts['first_failure'] or '', 800)}"
                )
        elif counts["failed"]:
            raise BrokenEnvironmentError(
                f"the environment failed in every episode of an evaluation set: {counts['first_failure']}"
            )
        else:
            raise RewardError(
                f"every reward returned None on the evaluation set {name}. Take it out of eval.sets."
            )
