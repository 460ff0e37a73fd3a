"""The two kinds of environment: a text game, and a class in TRL's style whose methods are tools."""

import inspect
import math
import re
from collections.abc import Mapping
from typing import Any

from cero.envs.columns import accepted
from cero.envs.observations import with_images
from cero.envs.tools import schema_of
from cero.errors import UserError
from cero.user_code.caller import Caller

GAME_FORM = (
    "reset returns (observation, info), and step returns (observation, reward, terminated, truncated, info)"
)


class Game:
    separator = "\n\n"  # between a row's prompt and the first observation

    def __init__(self, instance: Any, caller: Caller) -> None:
        self.instance, self._caller, self._total = instance, caller, 0.0

    async def reset(self, seed: int, columns: Mapping[str, Any]) -> str:
        named = accepted(self.instance.reset, {"seed": seed, **columns})
        observation, info = _parts(await self._caller(self.instance.reset, **named), 2, "reset")
        return _observed(observation, info)

    async def step(self, text: str) -> str | None:
        """None once the game is over."""
        result = await self._caller(self.instance.step, text)
        observation, reward, terminated, truncated, info = _parts(result, 5, "step")
        self._total += _finite(reward, "step")
        return None if terminated or truncated else _observed(observation, info)

    async def reward(self) -> float | None:
        return self._total

    async def close(self) -> None:
        if hasattr(self.instance, "close"):
            await self._caller(self.instance.close)


class ToolHolder:
    separator = ""

    def __init__(self, instance: Any, caller: Caller) -> None:
        self.instance, self._caller = instance, caller

    async def reset(self, seed: int, columns: Mapping[str, Any]) -> str:
        # TRL passes no seed, so only a method that asks for one gets it.
        asked = {"seed": seed} if "seed" in inspect.signature(self.instance.reset).parameters else {}
        text = await self._caller(self.instance.reset, **accepted(self.instance.reset, {**asked, **columns}))
        text = with_images(text) or text
        if not isinstance(text, str | None):
            raise TypeError(
                f"reset returned {text!r:.80}. Return text or None, or in a game annotate it with `-> tuple`"
            )
        return text or ""

    async def reward(self) -> float | None:
        value = await self._caller(self.instance.get_reward) if hasattr(self.instance, "get_reward") else None
        return None if value is None else _finite(value, "get_reward")

    async def close(self) -> None: ...  # a public `close` would be one of its tools


def is_game(example: Any) -> bool:
    """A class in TRL's style may have a tool named `step` too."""
    if not callable(getattr(example, "reset", None)):
        raise UserError(
            f"the environment {type(example).__name__} has no `reset` method. In a game, {GAME_FORM}."
        )
    if not callable(getattr(example, "step", None)) or hasattr(example, "get_reward"):
        return False
    returned = " ".join(str(inspect.signature(m).return_annotation) for m in (example.reset, example.step))
    if re.search("tuple", returned, re.IGNORECASE):
        return True
    try:
        schema = schema_of(example.step)
    except UserError:
        return True
    return "return" not in schema and "seed" in inspect.signature(example.reset).parameters


def method_schemas(example: Any) -> list[dict[str, Any]]:
    # On the class, since looking at the instance would run its properties.
    names = (name for name, _ in inspect.getmembers(type(example), inspect.isfunction))
    return [
        schema_of(getattr(example, name)) | {"name": name}
        for name in names
        if not name.startswith("_") and name not in ("reset", "get_reward")
    ]


def _parts(result: Any, count: int, method: str) -> Any:
    if not isinstance(result, tuple | list) or len(result) != count:
        raise TypeError(f"{method} returned {result!r:.80}. In a game, {GAME_FORM}")
    return result


def _observed(observation: Any, info: Any) -> str:
    """GEM puts the rest of its instructions in `info`."""
    observation = with_images(observation) or observation
    if not isinstance(observation, str):
        raise TypeError(f"the observation {observation!r:.80} is neither text nor an image")
    suffix = info.get("suffix") if isinstance(info, Mapping) else None
    return f"{observation.rstrip()}\n{suffix}" if suffix and isinstance(suffix, str) else observation


def _finite(value: Any, method: str) -> float:
    if not hasattr(value, "__float__") or not math.isfinite(value):
        raise TypeError(f"{method} gave the reward {value!r:.80}. Give a finite number")
    return float(value)
