"""Sampling and scoring the held-out sets."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from cero.collection.collector import Collector, Order
from cero.config import Config
from cero.errors import BrokenEnvironmentError, RewardError
from cero.evaluation.scores import Scores, score_sets
from cero.records import Prompt, Sampling
from cero.rollout.seeds import derive_seed


def evaluate(
    collector: Collector, sets: Mapping[str, Sequence[Prompt]], config: Config
) -> tuple[Scores, list[dict[str, Any]]]:
    """The scores, and a row for each problem with its samples.

    The seeds are evaluation's own and the same at every step, so that a change in score is the model's.
    """
    named = [(name, prompt) for name, prompts in sets.items() for prompt in prompts]
    samples = config.eval.samples
    orders = [
        Order(prompt, samples, derive_seed(config.seed, "eval", prompt.problem.id)) for _, prompt in named
    ]
    groups, _ = collector.collect(
        orders, Sampling(config.eval_new_tokens, config.eval.temperature, config.eval.top_p)
    )
    successes: dict[str, list[int]] = {name: [] for name in sets}
    trials: dict[str, list[int]] = {name: [] for name in sets}
    rows: list[dict[str, Any]] = []
    for (name, prompt), group in zip(named, groups, strict=True):
        successes[name].append(group.successes)
        trials[name].append(group.trials)
        rows.append(
            {
                "set": name,
                "id": prompt.problem.id,
                "problem": prompt.problem.text,
                "gold": prompt.problem.gold,
                "responses": [collector.text(rollout) for rollout in group.rollouts],
                "correct": [verdict.success if verdict.scored else None for verdict in group.verdicts],
                "truncated": [rollout.truncated for rollout in group.rollouts],
                "grader_killed": [verdict.killed for verdict in group.verdicts],
            }
        )
        if episodes := [rollout.episode for rollout in group.rollouts if rollout.episode]:
            rows[-1]["conversations"] = [episode.conversation for episode in episodes]
            rows[-1]["failures"] = [episode.failure or None for episode in episodes]
    failures = [rollout.failure for group in groups for rollout in group.rollouts if rollout.failure]
    if failures and not all(map(any, trials.values())):
        raise BrokenEnvironmentError(
            f"the environment failed in every episode of an evaluation set: {failures[0]}"
        )
    if failures:
        logging.getLogger("cero").warning(
            f"The environment failed in {len(failures):,} held-out episodes, which are left out: {failures[0]}"
        )
    if unscored := [name for name in sets if not any(trials[name])]:
        raise RewardError(
            f"every reward returned None on the evaluation set {unscored[0]}. Take it out of eval.sets."
        )
    return score_sets(successes, samples, trials), rows
