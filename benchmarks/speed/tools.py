"""Runs a trainer on episodes of three turns. SmolLM2 cannot write a call, so in both every turn is read as one.
No turn ends early, so that both sample the same number of tokens.

python -m benchmarks.speed.tools SEED MODULE ARGUMENTS
"""

import itertools
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from benchmarks.speed.cases import TURN_TOKENS, UNUSED_TOKEN
from benchmarks.speed.tail import lengths_in_transformers


@contextmanager
def calls_in_cero() -> Iterator[None]:
    from cero.chat.forms import ParsedTurn
    from cero.chat.message import ToolCall
    from cero.chat.renderer import Renderer
    from cero.records import StopReason
    from cero.rollout.rows import Endings, Row
    from cero.rollout.vllm_decoding import VllmDecoding

    start = VllmDecoding.__init__

    def without_stops(
        decoding: VllmDecoding, engine: Any, endings: Endings, source: Any, watched: bool
    ) -> None:
        start(decoding, engine, endings, replace(source, stop_ids=[]), watched)

    def whole_turn(endings: Endings, row: Row, token_ids: list[int], logprobs: list[float]) -> None:
        row.token_ids += token_ids
        row.logprobs += logprobs
        if endings.tokens_left(row) <= 0:
            row.stop_reason = StopReason.ENDED

    def as_a_call(_renderer: Renderer, _lead: str, turn: str, tools: Any) -> ParsedTurn:
        return ParsedTurn([ToolCall(tools[0]["name"], {})], turn)

    with (
        patch.object(Renderer, "parse_calls", as_a_call),
        patch.object(Renderer, "form", None),
        patch.object(Endings, "add", whole_turn),
        patch.object(VllmDecoding, "__init__", without_stops),
    ):
        yield


@contextmanager
def calls_in_trl() -> Iterator[None]:
    def parse(tokenizer: Any, ids: list[int], *, tools: Any, **_: object) -> dict[str, Any]:
        call = {"type": "function", "function": {"name": tools[0].__name__, "arguments": {}}}
        return {"role": "assistant", "content": tokenizer.decode(ids), "tool_calls": [call]}

    def unused_end(path: str, config: Any, tokenizer: Any) -> list[int]:
        return [tokenizer.convert_tokens_to_ids(UNUSED_TOKEN)]

    with (
        patch("cero.models.source._stop_ids", unused_end),
        patch("trl.trainer.grpo_trainer.parse_response", parse),
        lengths_in_transformers(itertools.repeat(TURN_TOKENS)),
    ):
        yield


if __name__ == "__main__":
    _, _, *sys.argv = sys.argv
    with calls_in_cero() if sys.argv[0] == "cero" else calls_in_trl():
        runpy.run_module(sys.argv[0], run_name="__main__")
