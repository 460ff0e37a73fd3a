"""An agent through the endpoint, against the same loop with built-in tools."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from benchmarks.speed.cases import Case
from benchmarks.speed.measuring import Turn, run_cero, summarise

EQUAL = ("batch_rollouts", "turns_mean", "response_tokens_mean", "environment_failures")
# The sides draw other tokens, and responses that begin alike share their nodes.
MOST_FORWARD_DIFFERENCE = 0.03


def compare_agent(cases: Mapping[str, Case], turns: int, scratch: Path) -> dict[str, dict[str, Any]]:
    """Each side's summary. The sides swap places every turn, so that neither always has the warmer machine."""
    runs: dict[str, list[Turn]] = {name: [] for name in cases}
    for seed in range(turns):
        for name in reversed(list(cases)) if seed % 2 else cases:
            runs[name].append(run_cero(cases[name], seed, scratch))
        for pair in zip(runs["agent"][-1].steps, runs["built_in"][-1].steps, strict=True):
            require_same_episodes(*pair)
    return {
        name: summarise(side) | {"forward_tokens": [s["forward_tokens"] for turn in side for s in turn.steps]}
        for name, side in runs.items()
    }


def over_built_in(sides: Mapping[str, Mapping[str, Any]]) -> dict[str, float]:
    """The endpoint works during generation, where the learner's seconds do not hide it."""
    return {
        f"{phase}_over_built_in": sides["agent"][f"{phase}_seconds"] / sides["built_in"][f"{phase}_seconds"]
        for phase in ("step", "generate")
    }


def require_same_episodes(agent: Mapping[str, Any], built_in: Mapping[str, Any]) -> None:
    if agent["traces_mean"] != 1:
        raise RuntimeError(f"traces_mean is {agent['traces_mean']}, so the agent's calls were not joined")
    unlike = [key for key in EQUAL if agent[key] != built_in[key]]
    if abs(agent["forward_tokens"] / built_in["forward_tokens"] - 1) > MOST_FORWARD_DIFFERENCE:
        unlike.append("forward_tokens")
    if unlike:
        found = (
            f"{key} is {agent[key]} for the agent and {built_in[key]} for built-in tools" for key in unlike
        )
        raise RuntimeError(f"{', '.join(found)}, so times do not compare")
