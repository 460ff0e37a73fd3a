"""A user's agent: a function or a command that calls OpenAI's or Anthropic's API, and what it gives back."""

import inspect
import json
import math
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cero.config.environment import AgentCommand
from cero.envs.columns import accepted
from cero.envs.printed import printed_outcome
from cero.errors import UserError
from cero.user_code.caller import Caller
from cero.user_code.command import KEPT_BYTES, own_variables, run_command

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

    async def run(self, caller: Caller, given: Mapping[str, Any], columns: Mapping[str, Any]) -> Any:
        return await caller(self._function, **accepted(self._function, {**columns, "row": columns, **given}))

    def outcome(self, returned: Any, replies: Sequence[str]) -> Outcome:
        """Of what `run` gave. Raises UserError if that cannot be read."""
        return _outcome(returned)


class AgentProgram:
    gives_reward = False

    def __init__(self, config: AgentCommand) -> None:
        self._config = config
        if not shutil.which(config.command[0], path=config.env.get("PATH")):
            raise UserError(
                f"the agent's program {config.command[0]!r} was not found, or cannot be run. Give its whole path, "
                "and each argument as an entry of its own."
            )

    async def run(self, caller: Caller, given: Mapping[str, Any], columns: Mapping[str, Any]) -> str:
        variables = own_variables() | self._config.env
        variables |= {"OPENAI_BASE_URL": given["base_url"], "OPENAI_API_BASE": given["base_url"]}
        variables |= {"OPENAI_API_KEY": given["api_key"], "OPENAI_MODEL": given["model"]}
        variables |= {"ANTHROPIC_BASE_URL": given["base_url"].removesuffix("/v1")}
        variables |= {"ANTHROPIC_API_KEY": given["api_key"], "ANTHROPIC_MODEL": given["model"]}
        in_turns = isinstance(columns.get("prompt"), list)  # a list of messages stays one
        worded = {"prompt": given["messages"] if in_turns else given["prompt"], "messages": given["messages"]}
        line = json.dumps({**columns, **worded, "seed": given["seed"]}, default=_plain).encode() + b"\n"
        return await caller(run_command, self._config.command, variables, line)

    def outcome(self, printed: str, replies: Sequence[str]) -> Outcome:
        last_line = printed.rstrip().rpartition("\n")[2]
        may_have_lost_its_start = len(last_line.encode()) > KEPT_BYTES // 2
        if last_line.endswith("}") and may_have_lost_its_start:
            raise UserError(f"the agent's last line is over {KEPT_BYTES // 2:,} bytes. Print a shorter one")
        return _outcome(printed_outcome(printed, replies))


def _outcome(result: Any) -> Outcome:
    if result is None or isinstance(result, str):
        return result and result.encode(errors="replace").decode()
    is_a_number = hasattr(result, "__float__") and getattr(result, "ndim", 0) == 0
    if not is_a_number or not math.isfinite(result):
        raise UserError(
            f"the agent returned {result!r:.80}. Return the reward as a finite number, the answer as text, or None"
        )
    return float(result)


def _plain(value: Any) -> Any:
    return sorted(value, key=repr) if isinstance(value, set | frozenset) else str(value)
