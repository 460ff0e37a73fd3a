"""A step whose replies are held to a JSON schema, against the same step without."""

from pathlib import Path
from typing import Any

from openai import AsyncOpenAI

from benchmarks.speed.cases import UNCOMPILED, Case, fixed_length
from benchmarks.speed.lookup_agent import CONNECTIONS
from benchmarks.speed.measuring import Turn, run_cero, summarise

ROLLOUTS, TOKENS = 16, 96
STEP = {"type": "object", "properties": {"thought": {"type": "string"}, "value": {"type": "integer"}}}
# So long that every reply runs to the limit, as the free ones do.
STEPS = {"type": "array", "items": STEP | {"required": ["thought", "value"]}, "minItems": TOKENS}
FORMAT = {"type": "json_schema", "json_schema": {"name": "steps", "schema": STEPS}}


async def _ask(base_url: str, api_key: str, messages: list[Any], **demands: Any) -> None:
    client = AsyncOpenAI(base_url=base_url, api_key=api_key, http_client=CONNECTIONS)
    await client.chat.completions.create(model="any", messages=messages, **demands)


async def without_schema(base_url: str, api_key: str, messages: list[Any]) -> None:
    await _ask(base_url, api_key, messages)


async def with_schema(base_url: str, api_key: str, messages: list[Any]) -> None:
    await _ask(base_url, api_key, messages, response_format=FORMAT)


def compare_schema(turns: int, dtype: str, scratch: Path) -> dict[str, dict[str, Any]]:
    settings = (*fixed_length(scratch, ROLLOUTS, TOKENS), UNCOMPILED)
    runs: dict[str, list[Turn]] = {"without_schema": [], "with_schema": []}
    for seed in range(turns):
        for name in reversed(list(runs)) if seed % 2 else runs:
            case = Case(name, 3, (*settings, f"environment.agent={__name__}:{name}"), dtype=dtype)
            runs[name].append(run_cero(case, seed, scratch))
    steps = [step for side in runs.values() for turn in side for step in turn.steps]
    if any(step["response_tokens_mean"] != TOKENS for step in steps):
        raise RuntimeError("some replies ended early, so times do not compare")
    return {
        name: summarise(side) | {"forward_tokens": [s["forward_tokens"] for turn in side for s in turn.steps]}
        for name, side in runs.items()
    }
