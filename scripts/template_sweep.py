"""Tries every chat template that TRL ships, and writes the table in docs/reference/episodes.md.

python -m scripts.template_sweep

No model's files are needed. Each template gets a tokenizer of bytes, with its family's special and stop tokens.
"""

import importlib.util
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from cero.chat.message import Message, ToolCall
from cero.chat.renderer import Renderer
from cero.config.data import DataConfig
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.models.tokenizer import end_of_turn

PAGE = Path(__file__).parents[1] / "docs/reference/episodes.md"
MARK = "<!-- The rest is written by: python -m scripts.template_sweep -->\n"
# By the start of a template's name: the tokens at which its models stop, with the tokenizer's end token first.
STOPS = {
    "cohere": "<|END_OF_TURN_TOKEN|>",
    "deepseek": "<｜end▁of▁sentence｜>",
    "gemma4|diffusion_gemma": "<eos> <turn|> <|tool_response>",
    "gemma": "<eos> <end_of_turn>",
    "glm": "<|endoftext|> <|user|> <|observation|>",
    "gptoss": "<|return|> <|call|> <|endoftext|>",
    "idefics|smolvlm": "<end_of_utterance>",
    "inkling": "<|content_model_end_sampling|>",
    "laguna": "</assistant>",
    "llama": "<|eot_id|> <|eom_id|>",
    "llava|mistral": "</s>",
    "muse": "<|eot|>",
    "olmo": "<|endoftext|> <|im_end|>",
    "phi3|phi4_mini": "<|endoftext|> <|end|>",
    "": "<|im_end|> <|endoftext|>",
}
SPECIAL = re.compile(r'<[|｜][\w▁"]+[|｜]?>|<\w+\|>|\[/?[A-Z_]{4,}\]|</?(?:think|tool_call|tool_response)>')
OUTSIDE_TEMPLATES = {"lfm2": ["<|tool_call_start|>", "<|tool_call_end|>"], "llama": ["<|python_tag|>"]}
REFUSALS = {
    "ignores tools": "Refused: it ignores tools",
    "no known parser": "Refused: its form is unknown",
    "cannot end a turn": "Refused: no turn can follow",
    "refuses messages": "Refused: it cannot write the messages",
}

KINDS = {"code": "string", "digits": "string", "count": "integer", "loud": "boolean", "from": "string"}
PROPERTIES = {name: {"type": kind, "description": "A value."} for name, kind in KINDS.items()} | {
    "place": {"$ref": "#/$defs/Place"},
    "rows": {"type": "array", "items": {"type": "number"}, "description": "Some values."},
}
PARAMETERS = {"type": "object", "properties": PROPERTIES, "$defs": {"Place": {"type": "object"}}}
SCHEMAS = [{"name": name, "description": "Works.", "parameters": PARAMETERS} for name in ("run", "look-up")]
FIRST = ToolCall(
    "run",
    {
        "code": "    if a < b:\n\n\tprint('x', end=\"é\\n\")  # 東京 🙂 {c: [d]}\n",
        "digits": "007",
        "count": 7,
        "loud": False,
        "place": {"the city": "Zürich", "zip-code": "8001", "near": [{"km": 1.5, "open": True}, None]},
        "rows": [1, -2.5],
    },
)
CALLS = [FIRST, ToolCall("look-up", {"from": "true", "digits": ""}), ToolCall("run", {})]
ASKED, THOUGHT = Message("user", "Begin."), "Pondering."


class Outcome(NamedTuple):
    calls: str
    several: str
    games: str


class MismatchError(Exception):
    """CERO accepts the template, and gets something wrong."""


@cache
def shipped() -> dict[str, str]:
    trl: Any = importlib.util.find_spec("trl")
    paths = sorted((Path(trl.origin).parent / "chat_templates").glob("*.jinja"))
    return {path.stem: path.read_text() for path in paths}


def source_for(name: str, template: str = "") -> ModelSource:
    template = template or shipped()[name]
    stops = next(tokens.split() for start, tokens in STOPS.items() if re.match(start, name))
    others = [
        token for start, tokens in OUTSIDE_TEMPLATES.items() if name.startswith(start) for token in tokens
    ]
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(alphabet)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    core.add_special_tokens(sorted({"<s>", *stops, *others, *SPECIAL.findall(template)}))
    tokenizer = PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token=stops[0], bos_token="<s>", chat_template=template, name_or_path=name
    )
    stop_ids = {*tokenizer.convert_tokens_to_ids(stops), *filter(None, [end_of_turn(tokenizer)])}
    return ModelSource(
        name, SimpleNamespace(vocab_size=len(tokenizer)), tokenizer, sorted(stop_ids), torch.float32
    )


class Trial:
    """What CERO reads and adds is compared with the template's own text of a whole conversation."""

    def __init__(self, source: ModelSource) -> None:
        self._source = source

    def outcome(self) -> Outcome:
        calls, several = _or_refusal(self._tools)
        return Outcome(calls, several, _or_refusal(self._game)[0])

    def _tools(self) -> tuple[str, str]:
        try:
            return self._offered("template")
        except UserError as error:
            if "environment.calls=listed" not in str(error):
                raise
        form, several = self._offered("listed")
        return f"{form}, with `listed`", several

    def _offered(self, calls: str) -> tuple[str, str]:
        self._offering = Renderer(self._source, DataConfig(), calls).using(SCHEMAS)
        self._offering.require_tool_turns()
        form = self._offering.form.name
        try:
            if not self._round_trip([FIRST]):
                return f"{form}, which the template itself never writes", "Not tried"
            return form, "Yes" if self._round_trip(CALLS) else "No"
        except UserError as error:
            raise MismatchError(f"{self._source.path} is refused too late: {error}") from error

    def _round_trip(self, calls: Sequence[ToolCall]) -> bool:
        """False if the template does not write all these calls."""
        renderer = self._offering
        made = tuple(call._replace(id=f"abcdefgh{number}") for number, call in enumerate(calls))
        told = [
            Message("tool", f"Result {n}", call_id=call.id, name=call.name) for n, call in enumerate(made)
        ]
        try:
            whole = renderer.apply([ASKED, Message("assistant", "", THOUGHT, made), *told])
        except UserError as error:
            if len(calls) == 1:
                raise MismatchError(f"{self._source.path} is accepted, and cannot write a call") from error
            return False
        lead, turn, rest = self._cut(whole)
        text = renderer.spelled(turn)
        self._expect("the tokens after a call", renderer.turns.between(turn[-1], told), rest)
        if calls[1 if len(calls) > 1 else 0].name not in text:
            return False
        expected = (list(calls), "", THOUGHT if THOUGHT in text else "", "")
        self._expect("the turn", renderer.parse_calls(lead, text, SCHEMAS), expected)
        return True

    def _game(self) -> tuple[str, str]:
        renderer = Renderer(self._source, DataConfig())
        renderer.turns.require("user")
        told = [Message("user", "Go on.")]
        whole = renderer.apply([ASKED, Message("assistant", "Left."), *told])
        after = self._encode(whole.partition("Left.")[2])
        added = renderer.turns.between(-1, told)
        # The model itself writes what stands before its end token.
        self._expect("the tokens after a move", added, after[-len(added) :])
        self._expect("what is left out after a move", renderer.spelled(after[: -len(added)]).strip(), "")
        return "Yes", ""

    def _cut(self, whole: str) -> tuple[str, list[int], list[int]]:
        """What the prompt has of the turn, the turn up to its stop token, and all that follows."""
        prompt, tokens = (
            self._encode(text.partition(ASKED.content)[2]) for text in (self._offering.apply([ASKED]), whole)
        )
        start = len(list(takewhile(lambda pair: pair[0] == pair[1], zip(prompt, tokens, strict=False))))
        end = next(n for n in range(start, len(tokens)) if tokens[n] in self._source.stop_ids) + 1
        return self._source.tokenizer.decode(tokens[:start]), tokens[start:end], tokens[end:]

    def _encode(self, text: str) -> list[int]:
        return self._source.tokenizer(text, add_special_tokens=False)["input_ids"]

    def _expect(self, what: str, found: Any, expected: Any) -> None:
        if found != expected:
            raise MismatchError(f"{self._source.path}, {what}: {found!r} is not {expected!r}")


def _or_refusal(attempt: Callable[[], tuple[str, str]]) -> tuple[str, str]:
    try:
        return attempt()
    except UserError as error:
        return next(short for cause, short in REFUSALS.items() if cause in str(error)), ""


def table() -> str:
    outcomes, names = {name: Trial(source_for(name)).outcome() for name in shipped()}, defaultdict(list)
    for name, outcome in outcomes.items():
        if not name.endswith("_training") or outcomes.get(name.removesuffix("_training")) != outcome:
            names[outcome].append(f"`{name}`")
    lines = ["", "| Templates | Form of a call | Several calls in a turn | Games and `plain` calls |"]
    lines.append("| --- | --- | --- | --- |")
    for outcome in sorted(names, key=lambda each: (each.calls.startswith("Refused"), each)):
        lines.append(f"| {', '.join(names[outcome])} | {' | '.join(outcome)} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().partition(MARK)[0] + MARK + table())
