"""What is said about a run's own rewards, tools and environment when it starts."""

import logging
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from cero.config import Config
from cero.config.environment import EnvironmentConfig
from cero.config.reward import FROM_PYTHON
from cero.reward import Grader
from cero.reward.code_print import code_print
from cero.task import Tasks, about
from cero.user_code.plugins import import_object

SCRIPTS = (".py", ".js", ".mjs", ".ts", ".sh")
TASK_CODE = "task_code"  # in a run's identity
logger = logging.getLogger("cero")


def introduce_tasks(
    tasks: Tasks, before: Mapping[str, Any] | None, objects: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """As `introduce_rewards`, for each."""
    prints = {}
    for name, task in tasks.items():
        with about(name):
            earlier = (before or {}).get(TASK_CODE, {}).get(name) if name else before
            prints[name] = introduce_rewards(task.config, task.grader, earlier, objects)
    return prints.get("", {TASK_CODE: prints})


def introduce_rewards(
    config: Config, grader: Grader, before: Mapping[str, Any] | None, objects: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """`before` is the identity of the run that goes on. Returns what the next start needs in it.

    `objects` holds the tools and the environment that were handed over from Python.
    """
    reward = config.reward
    if reward.uses_own:
        logger.info(
            f"Success is decided by {reward.decider.label}, at {reward.success_threshold:g} or more."
            + (" reward.success_from names another." if len(reward.terms) > 1 else "")
        )
    if grader.called_by_group and config.allocator.has_groups_of_one:
        logger.info(
            f"Groups have one rollout, so each call of {', '.join(grader.called_by_group)} gets one completion. "
            "A function that compares completions needs reward.per=batch."
        )
    if grader.needs_environments:
        logger.info(
            "A reward takes the episodes' environments, so it runs in this process, without the workers' caps."
        )
    of_environment = {
        name: code_print(code, far=True) for name, code in _code_of(config.environment, objects or {})
    }
    return {
        **_compared("reward_code", "the reward ", grader.code_prints, before or {}),
        **_compared("environment_code", "the ", of_environment, before or {}),
    }


def _compared(key: str, kind: str, prints: dict[str, str], before: Mapping[str, Any]) -> dict[str, Any]:
    python = sys.implementation.cache_tag  # another one compiles the same code differently
    earlier = before.get(key, {}).get(python, {})
    for label, now in prints.items():
        if earlier.get(label, now) != now:
            logger.warning(f"Since this run last started, the code of {kind}{label} has changed.")
    return {key: {python: prints}} if prints else {}


def _code_of(config: EnvironmentConfig, objects: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The user's own: functions, a class, and the scripts that servers' commands name."""
    for kind, name in [
        ("environment", config.factory),
        ("agent", config.agent),
        *(("tool", tool) for tool in config.tools),
    ]:
        if not isinstance(name, str):
            for word in getattr(name, "mcp", None) or getattr(name, "command", None) or ():
                if word.endswith(SCRIPTS) and os.path.isfile(word):  # noqa: PTH113 (Path.is_file can raise)
                    yield f"{'MCP server' if kind == 'tool' else kind} {word}", Path(word).read_bytes()
        elif name in objects:
            yield f"{kind} {name.removeprefix(FROM_PYTHON)}", objects[name]
        elif ":" in name and not name.startswith(FROM_PYTHON):
            yield f"{kind} {name}", import_object(name, "environment")
