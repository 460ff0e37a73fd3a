"""Calling a user's own reward function: once a response, or in TRL's style once a group."""

import asyncio
import inspect
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any

from cero.errors import UserError
from cero.runtime.plugins import import_object

ARGUMENTS = ("prompt", "response", "gold", "answer", "truncated")
TRL_ARGUMENTS = ("prompts", "completions", "completion_ids", "trainer_state")
Call = Mapping[str, Any]  # ARGUMENTS, and `row`, `source_prompt`, `token_ids` and `step`


class OwnFunction:
    def __init__(self, function: Any, name: str) -> None:
        if not callable(function) or inspect.isclass(function):
            raise UserError(f"reward.function: {name!r} is not a plain function. Name one made with `def`.")
        self._function = function
        parameters = inspect.signature(function).parameters.values()
        named = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
        self._names = [each.name for each in named]
        self._takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters)
        self.batched = bool(set(self._names) & set(TRL_ARGUMENTS[:3]))
        self.offered = TRL_ARGUMENTS if self.batched else (*ARGUMENTS, "row")
        self.columns = [
            each.name for each in named if each.default is each.empty and each.name not in self.offered
        ]
        unnamed = [
            each.name
            for each in parameters
            if each.kind is each.POSITIONAL_ONLY and each.default is each.empty
        ]
        if wrong := unnamed + [column for column in self.columns if column == "completion"]:
            raise UserError(
                f"reward.function: cannot give {name!r} its {wrong[0]!r}. Name its parameters from: "
                f"{', '.join(self.offered)}, or after the data's columns."
            )

    def describe(self) -> dict[str, Any]:
        return {"batched": self.batched, "columns": self.columns, "offered": self.offered}

    def __call__(self, calls: Sequence[Call]) -> list[float | None]:
        """None, which only TRL's style may return, means that the reward does not apply."""
        if not self.batched:
            return [
                _checked(self._invoke(call["row"] | {name: call[name] for name in self.offered}, ARGUMENTS))
                for call in calls
            ]
        offered: dict[str, Any] = {
            column: [call["row"].get(column) for call in calls] for column in calls[0]["row"]
        }
        in_turns = isinstance(calls[0]["source_prompt"], list)
        offered.pop("prompt", None)
        offered |= {
            "prompts": [call["source_prompt"] for call in calls],
            "completions": [
                [{"role": "assistant", "content": call["response"]}] if in_turns else call["response"]
                for call in calls
            ],
            "completion_ids": [call["token_ids"] for call in calls],
            "trainer_state": SimpleNamespace(global_step=calls[0]["step"]),
        }
        values = self._invoke(offered, list(offered), missing=[None] * len(calls))
        if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or len(values) != len(calls):
            raise UserError(
                f"it returned {values!r:.80} for {len(calls)} completions. Return a number for each."
            )
        return [None if value is None else _checked(value) for value in values]

    def _invoke(self, offered: Mapping[str, Any], for_kwargs: Sequence[str], missing: Any = None) -> Any:
        names = [*self._names, *(for_kwargs if self._takes_all else ())]
        # A row of another source, or a ragged one, may lack a column.
        arguments = dict.fromkeys(self.columns, missing) | {
            name: offered[name] for name in names if name in offered
        }
        value = self._function(**arguments)
        if inspect.iscoroutine(value):
            with ThreadPoolExecutor(1) as thread:  # a notebook's own thread runs a loop already
                return thread.submit(asyncio.run, value).result()
        return value


def load_reward(path: str) -> OwnFunction:
    return OwnFunction(import_object(path, "reward.function"), path)


def _checked(value: Any) -> float:
    if not hasattr(value, "__float__") or not math.isfinite(value):
        raise UserError(f"it returned {value!r:.80}. Return a finite number.")
    return float(value)
