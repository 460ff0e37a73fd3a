"""Calling a user's own reward function: once a response, or in TRL's style once for several."""

import asyncio
import inspect
import math
import time
from collections.abc import Awaitable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

from cero.errors import UserError
from cero.reward.code_print import code_print
from cero.runtime.event_loop import in_background
from cero.runtime.plugins import import_object
from cero.runtime.python_types import with_types_restored

ARGUMENTS = ("prompt", "response", "gold", "answer", "truncated")
TRL_ARGUMENTS = ("prompts", "completions", "completion_ids", "trainer_state")
# ARGUMENTS, and `row`, `source_prompt`, `token_ids`, `step` and `max_steps`. For an episode also its `completion`,
# and what else is `offered`.
Call = Mapping[str, Any]
Values = list[float | None]  # None, which only TRL's style may return, means that the reward does not apply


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
        inner = self._function.func if isinstance(self._function, partial) else self._function
        return {
            "batched": self.batched,
            "columns": self.columns,
            "offered": self.offered,
            "asks_for": [*self._names, *(ARGUMENTS if self._takes_all and not self.batched else ())],
            "names": self._names,
            "takes_all": self._takes_all,
            "is_async": any(
                map(inspect.iscoroutinefunction, (inner, inspect.unwrap(inner), type(inner).__call__))
            ),
            "code_print": code_print(self._function),
        }

    def __call__(
        self, calls: Sequence[Call], pauses: Sequence[float] = (), seconds: float | None = None
    ) -> Values:
        """A call that raises is made again after each of the `pauses`. `seconds` limits an async one."""
        if not self.batched and len(calls) != 1:
            return [value for call in calls for value in self([call], pauses, seconds)]
        waits = iter(pauses)
        while True:
            try:
                result = self._invoke(calls)
                if inspect.isawaitable(result):
                    result = in_background(_within(seconds, result)).result()
            except Exception:
                if (pause := next(waits, None)) is None:
                    raise
                time.sleep(pause)
            else:
                return self._checked(result, len(calls))

    async def on_the_loop(self, calls: Sequence[Call], pauses: Sequence[float], seconds: float) -> Values:
        """The same for one call of an async function, which holds up no other."""
        waits = iter(pauses)
        while True:
            try:
                result = await _within(seconds, self._invoke(calls))
            except Exception:
                if (pause := next(waits, None)) is None:
                    raise
                await asyncio.sleep(pause)
            else:
                return self._checked(result, len(calls))

    def _invoke(self, calls: Sequence[Call]) -> Any:
        calls = [_as_handed_over(call) for call in calls]
        if self.batched:
            offered = _in_trls_style(calls)
            for_kwargs, missing = list(offered), [None] * len(calls)
        else:
            offered = (
                calls[0]["row"]
                | {name: calls[0][name] for name in self.offered}
                | calls[0].get("offered", {})
            )
            for_kwargs, missing = list(ARGUMENTS), None
        names = [*self._names, *(for_kwargs if self._takes_all else ())]
        # A row of another source, or a ragged one, may lack a column.
        arguments = dict.fromkeys(self.columns, missing) | {
            name: offered[name] for name in names if name in offered
        }
        return self._function(**arguments)

    def _checked(self, result: Any, count: int) -> Values:
        if not self.batched:
            return [_finite(result)]
        if isinstance(result, str | Mapping) or not hasattr(result, "__len__") or len(result) != count:
            raise UserError(f"it returned {result!r:.80} for {count} completions. Return a number for each.")
        # To TRL, NaN is the same as None.
        return [None if value is None or value != value else _finite(value) for value in result]


def load_reward(path: str) -> OwnFunction:
    return OwnFunction(import_object(path, "reward.function"), path)


async def _within(seconds: float | None, result: Awaitable[Any]) -> Any:
    try:
        async with asyncio.timeout(seconds) as limit:
            return await result
    except TimeoutError:
        if not limit.expired():
            raise
        raise TimeoutError(f"it took longer than reward.timeout_seconds={seconds:g}") from None


def _as_handed_over(call: Call) -> Call:
    row = with_types_restored(call["row"])
    nested = isinstance(call["gold"], list | dict)
    cells = (row[name] for name in row if nested and call["row"][name] == call["gold"])
    return {**call, "row": row, "gold": next(cells, call["gold"])}


def _in_trls_style(calls: Sequence[Call]) -> dict[str, Any]:
    columns = dict.fromkeys(column for call in calls for column in call["row"] if column != "prompt")
    return {column: [call["row"].get(column) for call in calls] for column in columns} | {
        "prompts": [call["source_prompt"] for call in calls],
        "completions": [_completion(call) for call in calls],
        **{name: [call["offered"][name] for call in calls] for name in calls[0].get("offered", ())},
        "completion_ids": [call["token_ids"] for call in calls],
        "trainer_state": SimpleNamespace(
            global_step=calls[0]["step"], max_steps=calls[0].get("max_steps", 0)
        ),
    }


def _completion(call: Call) -> Any:
    as_message = [{"role": "assistant", "content": call["response"]}]
    return call.get("completion", as_message if isinstance(call["source_prompt"], list) else call["response"])


def _finite(value: Any) -> float:
    if not hasattr(value, "__float__") or not math.isfinite(value):
        raise UserError(f"it returned {value!r:.80}. Return a finite number.")
    return float(value)
