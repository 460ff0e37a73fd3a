"""One call of a user's own reward function: for a response, or in TRL's style for several."""

import copy
import dis
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any

from cero.errors import UserError
from cero.reward.code_print import code_print, mentions
from cero.reward.verl_style import VERL_ARGUMENTS, VERL_BATCH_ARGUMENTS, in_verls_style, verls_score
from cero.user_code.caller import Caller, OverdueError, with_blocking_retries
from cero.user_code.event_loop import in_background
from cero.user_code.plugins import import_object
from cero.user_code.python_types import with_types_restored

ARGUMENTS = ("prompt", "response", "gold", "answer", "truncated")
TRL_ARGUMENTS = ("prompts", "completions", "completion_ids", "trainer_state")
# ARGUMENTS, and `row`, `source_prompt`, `token_ids`, `step` and `max_steps`. For an episode also its `completion`,
# `list_results` and what else is `offered`. Where rows offer tools, also the response's `calls`.
Call = Mapping[str, Any]
Values = list[float | None]  # None, which only TRL's style may return, means that the reward does not apply


class OwnFunction:
    def __init__(self, function: Any, name: str) -> None:
        if not callable(function) or inspect.isclass(function):
            raise UserError(f"reward.function: {name!r} is not a plain function. Name one made with `def`.")
        self._function, self._name = function, name
        parameters = inspect.signature(function).parameters.values()
        named = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
        self._names = [each.name for each in named]
        self._takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters)
        self._style = _style(self._names)
        self.batched = self._style in (TRL_ARGUMENTS, VERL_BATCH_ARGUMENTS)
        self.offered = (
            self._style if self.batched else tuple(dict.fromkeys((*self._style, *ARGUMENTS, "row")))
        )
        required = [each.name for each in named if each.default is each.empty]
        self.columns = [name for name in required if name not in self.offered]
        # verl passes it to every function, but most never look at it, and so need no such column.
        if self._for_verl and self._style[0] in required and _reads(function, self._style[0]):
            self.columns.append("data_source")
        self._defaults = {each.name: each.default for each in named if each.name not in required}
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
            "asks_for": [*self._names, *(self._style if self._takes_all else ())],
            "names": self._names,
            "takes_all": self._takes_all,
            "is_async": any(
                map(inspect.iscoroutinefunction, (inner, inspect.unwrap(inner), type(inner).__call__))
            ),
            "mentions_environments": self._takes_all and mentions(self._function, "environments"),
            "code_print": code_print(self._function),
        }

    def __call__(
        self, calls: Sequence[Call], pauses: Sequence[float] = (), seconds: float | None = None
    ) -> Values:
        """On this thread. A failed call is made again after each of the `pauses`. `seconds` limits an async one."""
        if not self.batched and len(calls) != 1:
            return [value for call in calls for value in self([call], pauses, seconds)]

        def attempt() -> Any:
            try:
                result = self._invoke(calls)
            except SystemExit as error:  # it would end the run unsaved, and perhaps as a success
                raise RuntimeError(f"it called exit({error.code!r})") from error
            if not inspect.isawaitable(result):
                return result
            return in_background(
                _in_time(Caller(seconds or math.inf), self._as_async(lambda: result))
            ).result()

        return self.checked(with_blocking_retries(attempt, pauses), len(calls))

    async def attempt(self, calls: Sequence[Call], caller: Caller, *, is_async: bool) -> Any:
        """One call, on the shared loop or on the caller's thread. Its result is yet to be `checked`."""
        invoke = partial(self._invoke, calls)
        return await _in_time(caller, self._as_async(invoke) if is_async else invoke)

    def checked(self, result: Any, count: int) -> Values:
        score = verls_score if self._for_verl else lambda value: value
        if not self.batched:
            return [_finite(score(result))]
        if isinstance(result, str | Mapping) or not hasattr(result, "__len__") or len(result) != count:
            raise UserError(f"it returned {result!r:.80} for {count} completions. Return a number for each.")
        # To TRL, NaN is the same as None.
        return [None if value is None or value != value else _finite(value) for value in map(score, result)]

    @property
    def _for_verl(self) -> bool:
        return self._style in (VERL_ARGUMENTS, VERL_BATCH_ARGUMENTS)

    def _as_async(self, start: Callable[[], Any]) -> Callable[[], Any]:
        """The caller knows only `async def` for async, and blames a function by its name."""

        async def awaited() -> Any:
            return await start()

        awaited.__name__ = self._name.rpartition(":")[2]
        return awaited

    def _invoke(self, calls: Sequence[Call]) -> Any:
        calls = [_as_handed_over(call) for call in calls]
        offered = _in_trls_style(calls) if self.batched else _for_one(calls[0])
        if self._for_verl:
            offered |= self._for_verls_names(calls)
        for_kwargs = list(offered) if self._style == TRL_ARGUMENTS else self._style
        names = [*self._names, *(for_kwargs if self._takes_all else ())]
        # A row of another source, or a ragged one, may lack a column.
        lacking = (name for name in self.columns if name in self._names)
        arguments: dict[str, Any] = {name: [None] * len(calls) if self.batched else None for name in lacking}
        for name in filter(offered.__contains__, names):
            is_lent = name in ("environment", "environments") and name in calls[0].get("offered", ())
            arguments[name] = offered[name] if is_lent else _own_copy(name, offered[name], self.batched)
        return self._function(**arguments)

    def _for_verls_names(self, calls: Sequence[Call]) -> dict[str, Any]:
        each = [in_verls_style(call) for call in calls]
        if self.batched:
            return {f"{name}s": [values[name] for values in each] for name in VERL_ARGUMENTS}
        # Where the row has no such column, a default of the function's own stands.
        absent = {"data_source", "extra_info"} - calls[0]["row"].keys()
        return each[0] | {name: self._defaults[name] for name in absent & self._defaults.keys()}


def load_reward(path: str) -> OwnFunction:
    return OwnFunction(import_object(path, "reward.function"), path)


def _style(names: Sequence[str]) -> tuple[str, ...]:
    """The arguments of the trainer that a function was written for. Beside `response`, the last three are columns."""
    if set(names) & set(TRL_ARGUMENTS[:3]):
        return TRL_ARGUMENTS
    signs = {
        "environments": TRL_ARGUMENTS,
        "solution_str": VERL_ARGUMENTS,
        "solution_strs": VERL_BATCH_ARGUMENTS,
    }
    return next((signs[name] for name in names if name in signs and "response" not in names), ARGUMENTS)


def _reads(function: Any, parameter: str) -> bool:
    if not isinstance(inner := inspect.unwrap(function), FunctionType):
        return True
    # Newer Pythons load two variables in one step.
    named = (step.argval for step in dis.get_instructions(inner))
    return any(
        parameter in (each if isinstance(each, tuple) else [each]) or each == "locals" for each in named
    )


async def _in_time(caller: Caller, function: Callable[[], Any]) -> Any:
    try:
        return await caller(function)
    except OverdueError:
        raise TimeoutError(f"it took longer than reward.timeout_seconds={caller.seconds:g}") from None


def _own_copy(name: str, value: Any, batched: bool) -> Any:
    """So that no call changes what another gets. Completions of one prompt each get their own, too."""
    if batched and isinstance(value, list):
        return [list(each) if name == "completion_ids" else copy.deepcopy(each) for each in value]
    return copy.deepcopy(value)


def _as_handed_over(call: Call) -> Call:
    row = with_types_restored(call["row"])
    nested = isinstance(call["gold"], list | dict)
    cells = (row[name] for name in row if nested and call["row"][name] == call["gold"])
    return {**call, "row": row, "gold": next(cells, call["gold"])}


def _for_one(call: Call) -> dict[str, Any]:
    return _with_calls(call) | {name: call[name] for name in (*ARGUMENTS, "row")} | call.get("offered", {})


def _with_calls(call: Call) -> dict[str, Any]:
    """A column named `calls` keeps its name, since it may hold the right ones."""
    return ({} if call.get("calls") is None else {"calls": call["calls"]}) | call["row"]


def _in_trls_style(calls: Sequence[Call]) -> dict[str, Any]:
    rows = list(map(_with_calls, calls))
    columns = dict.fromkeys(column for row in rows for column in row if column != "prompt")
    return {column: [row.get(column) for row in rows] for column in columns} | {
        "prompts": [call["source_prompt"] for call in calls],
        "completions": [_completion(call) for call in calls],
        **{name: [call["offered"][name] for call in calls] for name in calls[0].get("offered", ())},
        "completion_ids": [call["token_ids"] for call in calls],
        "trainer_state": SimpleNamespace(
            global_step=calls[0]["step"], max_steps=calls[0].get("max_steps", 0)
        ),
    }


def _completion(call: Call) -> Any:
    if "completion" in call:  # of an episode. TRL leaves a tool's result a list, and makes any other text
        lists = {int(place): with_types_restored(kept) for place, kept in call["list_results"].items()}
        return [message | lists.get(place, {}) for place, message in enumerate(call["completion"])]
    made = [{"type": "function", "function": each} for each in call.get("calls") or ()]
    as_message = [
        {"role": "assistant", "content": call["response"], **({"tool_calls": made} if made else {})}
    ]
    return as_message if isinstance(call["source_prompt"], list) else call["response"]


def _finite(value: Any) -> float:
    if not hasattr(value, "__float__") or not math.isfinite(value):
        raise UserError(f"it returned {value!r:.80}. Return a finite number.")
    return float(value)
