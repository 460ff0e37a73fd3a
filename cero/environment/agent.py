"""A user's agent: a function or a command that calls OpenAI's API, and what it gives back."""

import inspect
import json
import logging
import math
import re
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from cero.config.environment import AgentCommand
from cero.environment.columns import accepted
from cero.errors import UserError
from cero.runtime.caller import Caller
from cero.runtime.command import KEPT_BYTES, own_variables, run_command

Outcome = float | str | None  # the reward, the final answer, or nothing but the last reply
MODEL = "policy"  # frameworks read a meaning into names such as `org/model`


class AgentFunction:
    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise UserError(f"environment.agent is {function!r:.60}. Give a function, or {{command: [...]}}.")
        self._function, signature = function, inspect.signature(function)
        if len(accepted(function, {"base_url": "", "api_key": ""})) < 2:
            raise UserError(
                "the agent cannot reach the model. Give it the parameters `base_url` and `api_key`, and pass "
                "them to its client."
            )
        self.gives_reward = bool(
            re.fullmatch(r"(<class ')?(float|int|bool)('>)?", str(signature.return_annotation))
        )

    async def run(self, caller: Caller, given: Mapping[str, Any], columns: Mapping[str, Any]) -> Outcome:
        result = await caller(
            self._function, **accepted(self._function, {**columns, "row": columns, **given})
        )
        return _outcome(result)


class AgentProgram:
    gives_reward = False

    def __init__(self, config: AgentCommand) -> None:
        self._config, self._warned = config, False
        if not shutil.which(config.command[0], path=config.env.get("PATH")):
            raise UserError(
                f"the agent's program {config.command[0]!r} was not found, or cannot be run. Give its whole path, "
                "and each argument as an entry of its own."
            )

    async def run(self, caller: Caller, given: Mapping[str, Any], columns: Mapping[str, Any]) -> Outcome:
        variables = own_variables() | self._config.env
        variables |= {"OPENAI_BASE_URL": given["base_url"], "OPENAI_API_BASE": given["base_url"]}
        variables |= {"OPENAI_API_KEY": given["api_key"], "OPENAI_MODEL": given["model"]}
        own = columns.get("prompt")  # a list of messages stays one
        row = {**columns, "prompt": own if isinstance(own, list) else given["prompt"], "seed": given["seed"]}
        line = json.dumps({"messages": given["messages"]} | row, default=_plain).encode() + b"\n"
        printed = await caller(run_command, self._config.command, variables, line)
        last_line = printed.rstrip().rpartition("\n")[2]
        if (
            last_line.endswith("}") and len(last_line.encode()) > KEPT_BYTES // 2
        ):  # it may have lost its start
            raise ValueError(f"the agent's last line is over {KEPT_BYTES // 2:,} bytes. Print a shorter one")
        with suppress(ValueError, RecursionError):
            return self._stated(json.loads(last_line))
        return None

    def _stated(self, last_line: Any) -> Outcome:
        """A bare number could be an answer as well as a reward."""
        if isinstance(last_line, int | float) and not self._warned:
            self._warned = True
            logging.getLogger("cero").warning(
                f"The agent printed {last_line} last, which is not used. If that is the episode's reward, print "
                '{"reward": ...}. If it is the final answer, print {"answer": ...}.'
            )
        if not isinstance(last_line, dict):
            return None
        if "reward" in last_line:
            if not isinstance(reward := last_line["reward"], int | float):
                raise TypeError(f"the agent printed the reward {reward!r:.80}. Give a number")
            return _outcome(reward)
        answer = last_line.get("answer")
        return answer if isinstance(answer, str | None) else json.dumps(answer)


def _outcome(result: Any) -> Outcome:
    if result is None or isinstance(result, str):
        return result and result.encode(errors="replace").decode()
    if not hasattr(result, "__float__") or not math.isfinite(result):
        raise TypeError(
            f"the agent returned {result!r:.80}. Return the reward as a finite number, the answer as text, or None"
        )
    return float(result)


def _plain(value: Any) -> Any:
    return sorted(value, key=repr) if isinstance(value, set | frozenset) else str(value)
