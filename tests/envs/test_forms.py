"""Calls in each family's form: as its template writes them, as its models do, and written wrongly."""

import json
from functools import cache

import pytest
from trl.chat_template_utils import gptoss_template, qwen3_5_template

from cero.chat.json_schema import inlined
from cero.chat.message import ToolCall
from cero.chat.renderer import Renderer
from cero.chat.tools import read_tools
from cero.config.data import DataConfig
from cero.envs.tools import Tool
from cero.errors import UserError
from scripts.template_sweep import MARK, PAGE, shipped, source_for, table
from tests.envs.staging import Parrot, add, staged

source_of = cache(source_for)


def echo(text: str, other: str | None = None) -> str:
    """Repeats.

    Args:
        text: What to repeat.
        other: What to add.
    """
    return repr([text, other])


def offered(**properties):
    return [{"type": "function", "function": {"name": "f", "parameters": {"properties": properties}}}]


def heard(template, turn):
    """What the model is told after a turn, which has its end token."""
    with staged(tools=[add, echo], source=source_of(template)) as script:
        episode = script.episode().say(turn, ends=False).episode
    return [message["content"] for message in episode.messages[1:]]


def test_every_template_passes_a_round_trip_or_is_refused_as_the_manual_says():
    assert PAGE.read_text().partition(MARK)[2] == table(), "run: python -m scripts.template_sweep"


DSML = '<｜DSML｜ calls>\n<｜DSML｜ invoke name="add">\n{}\n</｜DSML｜ invoke>\n</｜DSML｜ calls>'
DSML_TWO = '<｜DSML｜ parameter name="a" string="false">2</｜DSML｜ parameter>'
XML = "<tool_call>\n<function=echo>\n{}\n</function>\n</tool_call><|im_end|>"
THOUGHT = "<|channel|>analysis<|message|>Send it to=them.<|end|><|start|>assistant"


@pytest.mark.parametrize(
    ("template", "turn", "results"),
    [
        (
            "gptoss",
            THOUGHT + '<|channel|>commentary to=functions.add <|constrain|>json<|message|>{"a":2}<|call|>',
            ["2"],
        ),
        ("gptoss", '<|channel|>analysis to=functions.add code<|message|>{"a":2}<|call|>', ["2"]),
        ("gptoss", THOUGHT + '<|channel|>final<|message|>Use to=functions.add {"a":2}<|return|>', []),
        (
            "glm4_7",
            "Hm.</think><tool_call>add<arg_key>a</arg_key><arg_value>2</arg_value></tool_call><|observation|>",
            ["2"],
        ),
        ("glm4_7", "Not <tool_call>add</tool_call>.</think>2<|user|>", []),
        ("mistral_medium_3_5", '[THINK][TOOL_CALLS]x[/THINK]So.[TOOL_CALLS]add[ARGS]{"a": 2}</s>', ["2"]),
        (
            "olmo3_instruct",
            "<function_calls>add(a=1, b=-2,)\necho(text='''a)\nb''')</function_calls>",
            ["-1", r"['a)\nb', None]"],
        ),
        (
            "lfm2",
            '<|tool_call_start|>[add(a=2), echo(text="a\\nb")]<|tool_call_end|>Wait.',
            ["2", r"['a\nb', None]"],
        ),
        ("deepseekv4_1_flash", "</think>" + DSML.format(DSML_TWO), ["2"]),
        ("qwen3_coder", XML.format("<parameter=text>\n    a\n\n</parameter>"), [r"['    a\n', None]"]),
        (
            "qwen3_coder",
            XML.format("<parameter=text>12</parameter><parameter=other>None</parameter>"),
            ["['12', None]"],
        ),
        (
            "qwen2_5",
            '<tool_call>{"name": "echo", "arguments": {"text": "", "other": "None"}}</tool_call>',
            ["['', 'None']"],
        ),
        ("qwen2_5", '<tool_call>{"name": "add", "arguments": {"a": "2"}}</tool_call>', ["2"]),
        ("llama3_1", '{"name": "add", "arguments": {"a": 2}}<|eot_id|>', ["2"]),
        (
            "llama3_1",
            '<|python_tag|>{"type": "function", "name": "add", "parameters": {"a": 2}}<|eom_id|>',
            ["2"],
        ),
        (
            "llama3_1",
            '{"name": "echo", "parameters": {"text": "}; {"}}; {"parameters": {"a": 2}, "name": "add"}<|eot_id|>',
            ["['}; {', None]", "2"],
        ),
        ("llama3_1", '{"name": "Ada", "age": 36}<|eot_id|>', []),
        ("llama3_1", '{"name": "ResNet", "parameters": 25000000}<|eot_id|>', []),
        ("llama3_1", '{"name": "ResNet", "parameters": {"depth": 50}, "year": 2015}<|eot_id|>', []),
        ("llama3_1", '{"type": "cat", "name": ["Tom"]}<|eot_id|>', []),
        ("llama3_1", '{"type": "function", "name": "sine"}<|eot_id|>', []),
        ("llama3_1", '{"parameters": {"depth": 50}}<|eot_id|>', []),
        ("llama3_1", '{"name": "Ada", "age": }<|eot_id|>', []),
    ],
    ids=lambda value: value if value in list(shipped()) else "",
)
def test_a_turn_as_a_model_may_write_it(template, turn, results):
    assert heard(template, turn) == results


@pytest.mark.parametrize(
    ("template", "turn", "told"),
    [
        ("gptoss", ' to=functions.add<|channel|>commentary<|message|>{"a": 2<|call|>', "cannot be read"),
        (
            "gptoss",
            " to=functions.add<|message|>{}<|end|> to=functions.echo<|message|>{}<|call|>",
            "only one",
        ),
        ("gptoss", "<|channel|>commentary to=functions.add<|call|>", "cannot be read"),
        (
            "glm4moe",
            "<tool_call>add<arg_key>a</arg_key><arg_value>2</arg_value><|observation|>",
            "not closed",
        ),
        ("glm4moe", "<tool_call>add<arg_key>a</arg_key>2</tool_call><|observation|>", "cannot be read"),
        ("mistral_medium_3_5", '[TOOL_CALLS]add[ARGS]{"a": 2</s>', "cannot be read"),
        ("mistral_medium_3_5", "[TOOL_CALLS]add[ARGS][2]</s>", "needs a `name`"),
        ("mistral_medium_3_5", "[TOOL_CALLS]</s>", "cannot be read"),
        ("olmo3_instruct", "<function_calls>add(a=2)<|im_end|>", "not closed"),
        ("olmo3_instruct", "<function_calls>add(a=len('x'))</function_calls>", "is no literal"),
        ("olmo3_instruct", "<function_calls>add(2)</function_calls>", "cannot be read"),
        ("olmo3_instruct", "<function_calls></function_calls>", "needs a `name`"),
        ("lfm2_v2", "<|tool_call_start|>[echo(text='it's')]<|tool_call_end|>", "cannot be read"),
        ("lfm2_2_5", "<|tool_call_start|>[add(a=" + "[" * 1500 + ")]<|tool_call_end|>", "cannot be read"),
        ("deepseekv4_1_flash", "</think>" + DSML.format(DSML_TWO[:-5]), "cannot be read"),
        ("gemma4", "<|tool_call>call:add{a:2}<turn|>", "cannot be read"),
        (
            "qwen3_coder",
            XML.format("<parameter=text>\na\n<parameter=other>\nb\n</parameter>"),
            "cannot be read",
        ),
        ("qwen3_coder", '<tool_call>{"name": "add", "arguments": {"a": 2}}</tool_call>', "cannot be read"),
        ("llama3_1", '{"name": "add", "parameters": {"a": 2}<|eot_id|>', "cannot be read"),
        ("llama3_1", '{"name": "add", "parameters": {"a": 2}}; and so on<|eot_id|>', "cannot be read"),
        ("llama3_1", '{"name": "add", "a": 2}<|eot_id|>', "needs a `name`"),
        ("llama3_1", '{"name": "sub", "parameters": {"a": 2}}<|eot_id|>', "there is no tool 'sub'"),
    ],
    ids=lambda value: value if value in list(shipped()) else "",
)
def test_an_unclosed_or_ill_formed_call_goes_back_to_the_model(template, turn, told):
    [error] = heard(template, turn)
    assert error.startswith("Error: ") and told in error


def test_tools_are_listed_for_a_template_that_writes_calls_and_never_offers_them():
    source = source_of("deepseekv3_v5")
    with pytest.raises(UserError, match=r"v3_v5 ignores tools.*=listed"), staged(tools=[add], source=source):
        pass
    call = '<｜tool▁call▁begin｜>add<｜tool▁sep｜>{"a": 2}<｜tool▁call▁end｜>'
    with staged("environment.calls=listed", tools=[add], source=source) as script:
        acting = script.episode().say(f"<｜tool▁calls▁begin｜>{call}<｜tool▁calls▁end｜>")
    assert '{"name": "add", "description": "Adds."' in acting.text
    assert acting.text.endswith("<｜end▁of▁sentence｜><｜tool▁output▁begin｜>2<｜tool▁output▁end｜>")


def test_a_servers_parameters_are_shown_without_references(monkeypatch):
    async def schemas(_):
        return [{"name": "f", "description": "", "parameters": REFERRING}]

    monkeypatch.setattr("cero.envs.mcp_server.Server.schemas", schemas)
    with staged("environment.tools=[{mcp: [unused]}]", source=source_of("gemma4")) as script:
        assert 'code:{type:<|"|>STRING' in script.episode().text


def test_each_of_gemmas_results_has_its_own_tools_name():
    turn = '<|tool_call>call:add{a:2}<tool_call|><|tool_call>call:echo{text:<|"|>x<|"|>}<tool_call|>'
    with staged(tools=[add, echo], source=source_of("gemma4")) as script:
        text = script.episode().say(turn + "<|tool_response>", ends=False).text.partition(turn)[2]
    assert [part.partition("{")[0] for part in text.split("<|tool_response>response:")] == ["", "add", "echo"]


@pytest.mark.parametrize(
    ("template", "turn", "then"),
    [
        ("glm4moe", "<tool_call>add</tool_call><|user|>", "<|observation|>\n<tool_response>"),
        ("glm4moe", "<tool_call>add</tool_call><|observation|>", "\n<tool_response>"),
        ("glm4moe", "Left.<|endoftext|>", "<|user|>\nYou said"),
        ("glm4moe", "Left.<|user|>", "\nYou said"),
        ("gemma4", "<|tool_call>call:add{}<tool_call|><turn|>", "<|tool_response>response:add"),
        ("gptoss", "<|channel|>final<|message|>Left.<|return|>", "<|start|>user<|message|>You said Left.<"),
        ("qwen2_5", "Left.<|endoftext|>", "\n<|im_start|>user"),
    ],
)
def test_a_stop_token_stands_in_for_another_unless_that_names_the_next_role(template, turn, then):
    with staged(tools=[add], factory=Parrot, source=source_of(template)) as script:
        assert script.episode().say(turn, ends=False).text.rpartition(turn)[2].startswith(then)


def test_thinking_that_the_template_opens_only_after_a_user_does_not_hide_the_next_call():
    template = "{{ tools | tojson }}" + shipped()["deepseekv3"]
    call = '<｜tool▁call▁begin｜>function<｜tool▁sep｜>add\n```json\n{"a": 2}\n```<｜tool▁call▁end｜>'
    turn = f"<｜tool▁calls▁begin｜>{call}<｜tool▁calls▁end｜>"
    with staged(tools=[add], source=source_for("deepseekv3", template)) as script:
        episode = script.episode().say("Hm.</think>" + turn).say(turn).episode
    assert [message["content"] for message in episode.messages] == ["", "2", "", "2"]


@pytest.mark.parametrize(
    ("template", "own", "turn", "result"),
    [
        ("qwen3_coder", qwen3_5_template, XML.format("<parameter=text>\n  a\n</parameter>"), "['  a', None]"),
        ("gptoss", gptoss_template, '<|channel|>commentary to=functions.add<|message|>{"a":2}<|call|>', "2"),
    ],
    ids=["strips", "misses"],
)
def test_a_response_template_that_would_lose_something_gives_way(template, own, turn, result):
    (source := source_for(template)).tokenizer.response_template = own
    with staged(tools=[add, echo], source=source) as script:
        assert script.episode().say(turn, ends=False).heard == result


def parser(source):
    renderer = Renderer(source, DataConfig())
    return lambda turn, tools=(), lead="": renderer.parse_calls(lead, turn, read_tools(tools))


def test_an_unknown_form_is_refused_by_name_and_read_by_a_response_template():
    source = source_for("qwen2_5", shipped()["qwen2_5"].replace("tool_call>", "use>"))
    with pytest.raises(UserError, match=r"template of qwen2_5 writes it.*<use>.*response_template"):
        parser(source)("")
    calls = {"open": "<use>", "close": "</use>", "repeats": True, "content": "json"}
    source.tokenizer.response_template = {"start_anchor": "assistant\n", "fields": {"tool_calls": calls}}
    with staged(tools=[add], source=source) as script:
        assert script.episode().say('<use>{"name": "add", "arguments": {"a": 2}}</use>').heard == "2"


def test_a_tokenizers_second_template_for_tools_is_the_one_that_is_read():
    source = source_for("glm4moe")
    tokenizer = source.tokenizer
    tokenizer.chat_template = {"default": shipped()["smollm2"], "tool_use": tokenizer.chat_template}
    assert parser(source)("<tool_call>f</tool_call>").calls == [ToolCall("f", {})]


def test_a_template_that_loses_indentation_still_works_with_a_warning(caplog):
    template = shipped()["glm4moe"].replace("else v }}", "else v | trim }}")
    reader = parser(source_for("glm4moe", template))
    assert reader("<tool_call>f</tool_call>").calls == [ToolCall("f", {})] and "not read back" in caplog.text


def test_a_model_that_would_not_stop_after_a_call_is_refused_with_the_mend():
    source = source_for("gptoss")
    source.stop_ids.remove(source.tokenizer.convert_tokens_to_ids("<|call|>"))
    with pytest.raises(UserError, match=r"<\|call\|>.*eos_token_id"), staged(tools=[add], source=source):
        pass


PLACE = {"type": "object", "properties": {"zip": {"type": "string"}, "in": {"$ref": "#/$defs/a~1Place"}}}
REFERRING = {
    "properties": {
        "place": {"anyOf": [{"$ref": "#/$defs/a~1Place"}, {"type": "null"}]},
        "size": {"allOf": [{"$ref": "#/definitions/Size"}]},
        "again": {"$ref": "#/properties/size/allOf/0"},
        "code": {"$ref": "#/definitions/Code"},
    },
    "$defs": {"a/Place": PLACE},
    "definitions": {"Size": {"enum": [1, 2]}, "Code": {"type": "string"}},
}


@pytest.mark.parametrize("shown", [REFERRING, inlined(REFERRING)], ids=["referring", "inlined"])
def test_a_parameter_has_the_type_that_its_reference_points_to(shown):
    values = {"place": {"zip": "1", "in": {}}, "size": 1, "again": 2, "code": "3"}
    pairs = "".join(
        f"<parameter={key}>{json.dumps(value).strip(chr(34))}</parameter>" for key, value in values.items()
    )
    reader = parser(source_of("qwen3_coder"))
    [call] = reader(XML.format(pairs), [{"name": "echo", "parameters": shown}]).calls
    Tool({"name": "echo", "parameters": REFERRING}, echo).check(call.arguments)
    assert call.arguments == values and "$" not in json.dumps(inlined(REFERRING))


def test_one_reader_serves_requests_with_tools_and_prompts_of_their_own():
    reader = parser(source_of("qwen3_6"))
    turn = "Hm.\n</think>\n\nSo.\n\n" + XML.format("<parameter=a>\n7\n</parameter>").replace("echo", "f")
    for kind, value in [("integer", 7), ("string", "7")]:
        reading = reader(turn, offered(a={"type": kind}), "<|im_start|>assistant\n<think>\n")
        assert reading == ([ToolCall("f", {"a": value})], "So.", "Hm.", "")
    for lead in ["assistant\n", "assistant\n<think>\n\n</think>\n\n"]:
        assert reader("<s>7</s><|im_end|>", lead=lead) == ([], "<s>7</s>", "", "")


@pytest.mark.parametrize(
    ("template", "turn"),
    [
        (
            "gptoss",
            "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>final<|message|>7<|return|>",
        ),
        ("gemma4", "<|channel>thought\nHm.\n<channel|>7<turn|>"),
        ("mistral_medium_3_5", "[THINK]Hm.[/THINK]7</s>"),
        ("glm4moe", "\n<think>Hm.</think>\n7<|user|>"),
    ],
)
def test_an_answer_is_told_from_its_thinking(template, turn):
    assert parser(source_of(template))(turn) == ([], "7", "Hm.", "")
