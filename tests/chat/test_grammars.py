"""What a request's grammar allows, under real chat templates."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from jsonschema import Draft202012Validator

from cero.chat.constraints import Constraint, allows_calls, grammar_for
from cero.chat.message import ToolCall
from cero.chat.renderer import Renderer
from cero.chat.tools import ANY_TOOL
from cero.config.data import DataConfig
from cero.errors import UserError
from cero.models.grammars import banned_by
from scripts.template_sweep import source_for

TEMPLATES = [
    *("qwen2_5", "qwen3", "qwen3_5_think", "qwen3_coder", "glm4_7", "llama3_1", "gptoss", "gemma4"),
    *(
        "mistral_medium_3_5",
        "olmo3_instruct",
        "lfm2",
        "lfm2_2_5",
        "deepseekv3",
        "deepseekv4_1_flash",
        "plain",
    ),
]
PROPERTIES = {
    "city": {"type": "string"},
    "days": {"type": "integer", "minimum": 1, "maximum": 9},
    "unit": {"enum": ["C", "F"]},
    "where": {"$ref": "#/$defs/Place"},
}
PLACE = {"type": "object", "properties": {"x": {"type": "boolean"}}, "required": ["x"]}
PARAMETERS = {
    "type": "object",
    "properties": PROPERTIES,
    "required": ["city", "days"],
    "$defs": {"Place": PLACE},
}
TOOLS = [{"name": "weather", "parameters": PARAMETERS}, {"name": "clock", "parameters": {"properties": {}}}]
WEATHER, CLOCK = ToolCall("weather", {"city": "Hull", "days": 2}), ToolCall("clock", {})
VERDICT = {"type": "object", "properties": {"ok": {"type": "boolean"}}, "required": ["ok"]}


class Turn:
    def __init__(self, template):
        source = source_for("smollm2" if template == "plain" else template)
        self.renderer = Renderer(source, DataConfig(), "plain" if template == "plain" else "template")
        self.renderer = self.renderer.using([ANY_TOOL]) if template != "deepseekv3" else self.renderer
        self.grammars = source.grammars
        self.lead, self.end = self.renderer.lead_after("user"), source.stop_ids[0]
        opening, closing = self.renderer.thinking_markers
        self.thinks = self.lead.rstrip().endswith(opening) and bool(opening)
        self.after_thinking = f"Hm.{closing}" if self.thinks else ""

    def grammar(self, **demands):
        return grammar_for(self.renderer, self.lead, Constraint(**demands), TOOLS)

    def allows(self, grammar, text):
        matcher = self.grammars.matcher(grammar)
        return all(map(matcher.accept_token, [*self.renderer.shield.encode(text), self.end]))

    def calling(self, *calls):
        return self.after_thinking + self.renderer.written_calls(calls)

    def sampled(self, grammar, seed):
        """By a model that knows nothing, but likes to close what is open."""
        rng, matcher, tokens = np.random.default_rng(seed), self.grammars.matcher(grammar), []
        tokens += self.renderer.shield.encode(self.after_thinking)
        assert all(map(matcher.accept_token, tokens))
        spelled = [self.renderer.spelled([token]) for token in range(self.grammars.vocabulary)]
        odds = np.array([30.0 if text in '"}])' else 1.0 if text.isascii() else 1e-9 for text in spelled])
        while not matcher.is_terminated() and len(tokens) < 400:
            banned = banned_by(torch.as_tensor(self.grammars.next_mask(matcher))[None], len(odds))[0].numpy()
            chances = np.where(banned, 0, odds)
            tokens.append(int(rng.choice(len(odds), p=chances / chances.sum())))
            assert matcher.accept_token(tokens[-1])
        return self.renderer.spelled(tokens) if matcher.is_terminated() else None


turn_of = cache(Turn)


@pytest.mark.parametrize("template", TEMPLATES)
def test_a_required_call_is_one_that_the_template_writes_and_the_parser_reads(template):
    turn = turn_of(template)
    grammar = turn.grammar(must_call=True)
    is_quoted = "'Hull'" in turn.calling(WEATHER)  # Python's quotes give way to JSON's
    for call in (WEATHER, CLOCK, WEATHER._replace(arguments=WEATHER.arguments | {"unit": "F"})):
        text = turn.calling(call).replace("'", '"') if is_quoted else turn.calling(call)
        assert turn.allows(grammar, text)
        assert turn.renderer.parse_calls(turn.lead, text, TOOLS).calls == [call]
    assert not turn.allows(grammar, turn.after_thinking + "No call.")
    for wrong in ({"city": "Hull"}, {"city": "Hull", "days": 10}, WEATHER.arguments | {"unit": "K"}):
        assert not turn.allows(grammar, turn.calling(ToolCall("weather", wrong)).replace("'", '"'))


@pytest.mark.parametrize("template", TEMPLATES)
def test_a_named_tool_and_a_single_call(template):
    turn = turn_of(template)
    assert turn.allows(turn.grammar(must_call=True, only=("clock",)), turn.calling(CLOCK))
    assert not turn.allows(turn.grammar(must_call=True, only=("weather",)), turn.calling(CLOCK))
    assert turn.allows(turn.grammar(one_call=True), turn.after_thinking + "Words alone.")
    assert turn.allows(
        turn.grammar(one_call=True),
        turn.calling(CLOCK),
    )
    if template not in ("llama3_1", "gptoss"):  # which write only one
        assert turn.allows(turn.grammar(must_call=True), turn.calling(CLOCK, CLOCK))
        assert not turn.allows(turn.grammar(one_call=True), turn.calling(CLOCK, CLOCK))


@pytest.mark.parametrize("template", TEMPLATES)
def test_only_a_strict_tool_is_held_to_its_schema(template):
    turn = turn_of(template)
    lacking = turn.calling(ToolCall("weather", {"days": 2}))
    assert turn.allows(turn.grammar(strict=("clock",)), lacking)
    assert not turn.allows(turn.grammar(strict=("weather",)), lacking)


@pytest.mark.parametrize("template", ["qwen2_5", "llama3_1", "olmo3_instruct", "plain"])
def test_whatever_is_sampled_under_a_required_call_is_read_as_one(template):
    turn = turn_of(template)
    texts = [turn.sampled(turn.grammar(must_call=True, one_call=True), seed) for seed in range(10)]
    parsed = [turn.renderer.parse_calls(turn.lead, text, TOOLS) for text in texts if text]
    assert len(parsed) > 5 and all(len(each.calls) == 1 for each in parsed)


@pytest.mark.parametrize(
    ("template", "thinking"),
    [
        ("qwen3", "<think>\nNo {JSON} here.\n</think>\n\n"),
        ("qwen3", ""),
        ("qwen3_5_think", "No {JSON} here.\n</think>\n\n"),
        ("gptoss", "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>final<|message|>"),
    ],
)
def test_a_schema_holds_after_free_thinking(template, thinking):
    turn = turn_of(template)
    grammar = grammar_for(turn.renderer, turn.lead, Constraint(VERDICT), [])
    assert turn.allows(grammar, thinking + '{"ok": true}')
    assert not turn.allows(grammar, thinking + '{"ok": 1}') and not turn.allows(grammar, thinking + "Yes.")
    assert json.loads(turn.renderer.split_thinking(turn.lead, thinking + '{"ok": true}')[1]) == {"ok": True}


def test_beside_tools_a_reply_is_a_call_or_fits_the_schema():
    turn = turn_of("qwen2_5")
    grammar = turn.grammar(schema=VERDICT)
    assert turn.allows(grammar, '{"ok": false}') and turn.allows(grammar, turn.calling(CLOCK))
    assert not turn.allows(grammar, "Words.")


def properties(count, **shape):
    return {"type": "object", "properties": {f"p{n}": {"type": "string", **shape} for n in range(count)}}


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"enum": ["x" * 200_000]}, "100,000 characters"),
        (properties(1500), "1,000 properties"),
        (properties(100, maxLength=50), "limit on their length"),
        (properties(200) | {"minProperties": 100}, "minProperties"),
        ({"type": "string", "pattern": "((a{1,100}){1,100}){1,100}"}, "repeats over"),
        ({"$ref": "#"}, "must contain itself"),
        ({"type": "object", "properties": {"a": {"$ref": "#"}}, "required": ["a"]}, "must contain itself"),
        ({"$ref": "other.json"}, "no schema is fetched"),
        ({"type": "thing"}, 'cannot be compiled: Unsupported type "thing"'),
        ({"type": "string", "pattern": "(?<=a)b"}, "cannot be held to the pattern"),
    ],
)
def test_a_schema_that_would_hang_or_fail_is_refused(schema, cause):
    turn = turn_of("qwen2_5")
    with pytest.raises(UserError, match=cause):
        turn.grammars.compiled(grammar_for(turn.renderer, turn.lead, Constraint(schema), []))


def test_a_tree_may_refer_to_itself():
    turn = turn_of("qwen2_5")
    tree = {
        "type": "object",
        "properties": {"kids": {"type": "array", "items": {"$ref": "#"}}},
        "required": ["kids"],
    }
    assert turn.allows(
        grammar_for(turn.renderer, turn.lead, Constraint(tree), []), '{"kids": [{"kids": []}]}'
    )


def fits(schema, value):
    turn = turn_of("qwen2_5")
    return turn.allows(turn.grammar(schema=schema), json.dumps(value, ensure_ascii=False))


STRINGS = [
    "",
    "a",
    "ab",
    "x\ny",
    'say "b"',
    "C:\\x",
    "https://",
    "https://x",
    "é漢😀",
    "\t",
    "a1-b",
    "bab",
    "12",
    '"',
]
PATTERNS = [
    "^https://",
    "b",
    "^a|b$",
    r"^\w+-\w$",
    r"^[A-Z]:\\\w+$",
    '^"$',
    r"^[^\s]{2,3}$",
    r"^(\d\d|.)$",
    r"^\D*?$",
]


@pytest.mark.parametrize(
    "demand",
    [
        {"minLength": 1},
        {"maxLength": 3},
        {"minLength": 2, "maxLength": 5000},
        *({"pattern": p} for p in PATTERNS),
    ],
    ids=str,
)
def test_a_string_is_allowed_if_and_only_if_it_is_valid(demand):
    schema = {"type": "string", **demand}
    assert [text for text in STRINGS if fits(schema, text)] == list(
        filter(Draft202012Validator(schema).is_valid, STRINGS)
    )
    turn = turn_of("qwen2_5")
    assert not any(turn.allows(turn.grammar(schema=schema), raw) for raw in ('"a\tb"', '"""', '"C:\\x"'))


@pytest.mark.parametrize("pattern", [r"^a[^\s\S]$", "^(?=a)", r"(a)\1", "(?i)a", "("])
def test_a_pattern_that_cannot_be_enforced_is_refused(pattern):
    with pytest.raises(UserError, match="cannot be held to the pattern"):
        fits({"type": "string", "pattern": pattern}, "a")


def test_what_stands_beside_a_choice_still_holds():
    numbers = {"a": {"type": "integer"}, "b": {"type": "integer", "nullable": True}}
    schema = {"type": "object", "properties": numbers, "anyOf": [{"required": ["a"]}, {"required": ["b"]}]}
    values = [{"a": 1}, {"b": None}, {"a": "x"}, {}, 5]
    assert [fits(schema, value) for value in values] == [True, True, False, False, False]


@pytest.mark.parametrize(
    "template", ["qwen3", "qwen3_coder", "qwen3_5_think", "glm4_7", "deepseekv4_1_flash"]
)
def test_each_kind_of_argument_may_be_written_as_the_template_does(template):
    maybe_red = {"anyOf": [{"type": "string", "enum": ["red"]}, {"type": "null"}]}
    properties = {"on": {"type": "boolean"}, "text": {"type": "string"}, "colour": maybe_red}
    tools, turn = (
        [{"name": "f", "parameters": {"properties": properties, "required": ["text"]}}],
        turn_of(template),
    )
    grammar = grammar_for(turn.renderer, turn.lead, Constraint(must_call=True), tools)

    def allows(**arguments):
        return turn.allows(grammar, turn.calling(ToolCall("f", arguments)))

    assert allows(on=True, text="x\ny", colour=None) and allows(text="x", colour="red")
    assert not (allows(text="x", colour="purple") or allows(on=False))


def test_a_call_that_the_grammar_took_for_words_is_held_to_the_demands_too():
    wrong = ToolCall("weather", {"city": "Hull", "days": "two"})
    assert allows_calls(Constraint(strict=("weather",), one_call=True), [WEATHER], TOOLS)
    assert not allows_calls(Constraint(strict=("weather",)), [wrong], TOOLS)
    assert not allows_calls(Constraint(only=("clock",)), [WEATHER], TOOLS)
    assert not allows_calls(Constraint(one_call=True), [WEATHER, CLOCK], TOOLS)
