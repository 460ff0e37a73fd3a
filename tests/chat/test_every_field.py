"""Every turn, part and field of a message is rendered, known to be harmless, or refused by name."""

import json

import pytest

from cero.chat.fields import MessageError
from cero.chat.message import Message, ToolCall
from cero.chat.reading import LOSS_MARKS, read_messages
from cero.chat.renderer import Renderer
from cero.config.loading import build_config
from cero.data.prepare import prepare_data
from cero.errors import UserError
from tests.sft.showing import ADD, calling, chat, model, read, said, saved, texts, trained, user

END = "<|im_end|>"
CALL = json.dumps({"name": "add", "arguments": {"a": 1}})
EXCHANGE = [
    Message("user", "Add."),
    Message("assistant", calls=(ToolCall("add", {"a": 1}),)),
    Message("tool", "2", name="add"),
    Message("assistant", "Two."),
]


@pytest.fixture
def file(tmp_path):
    return lambda *rows: saved(tmp_path / "rows.jsonl", rows)


def prompt_text(path, template="qwen3"):
    config = build_config({"output_dir": "unused", "model": {"path": "unused"}, "data": {"train": str(path)}})
    renderer = Renderer(model(template), config.data)
    [prompt] = prepare_data(config, renderer, lambda golds: [True] * len(golds)).train
    return renderer.spelled(prompt.token_ids)


def without_ids(messages):
    return [(m.role, m.content, [(c.name, c.arguments) for c in m.calls], m.name) for m in messages]


@pytest.mark.parametrize(
    "middle",
    [
        [said("", tool_calls=[calling('{"a": 1}')]), {"role": "tool", "tool_call_id": "c1", "content": "2"}],
        [{"role": "tool_call", "content": CALL}, {"role": "tool_response", "content": "2"}],
        [{"from": "function_call", "value": CALL}, {"from": "observation", "value": 2}],
        [said(None, function_call=json.loads(CALL)), {"role": "function", "name": "add", "content": "2"}],
        [
            said([{"type": "tool_use", "id": "t", "name": "add", "input": {"a": 1}}]),
            user([{"type": "tool_result", "tool_use_id": "t", "content": [{"type": "text", "text": "2"}]}]),
        ],
        [
            {"type": "function_call", "call_id": "t", "name": "add", "arguments": '{"a": 1}'},
            {"type": "function_call_output", "call_id": "t", "output": "2"},
        ],
    ],
)
def test_every_shape_of_a_call_gives_the_same_messages(middle):
    assert without_ids(read_messages([user("Add."), *middle, said("Two.")])) == without_ids(EXCHANGE)


@pytest.mark.parametrize(
    ("turn", "place"),
    [
        (said("Hi.", audience="child"), "[0].audience"),
        (said([{"type": "text", "text": "Hi.", "voice": "low"}]), "[0].content[0].voice"),
        (said([{"type": "hologram"}]), "[0].content[0].type"),
        (user("Hi.") | {"tool_calls": [calling({})]}, "[0].tool_calls"),
        (said("Hi.", weight=0.5), "[0].weight"),
        (said("Hi.", value="Bye."), "[0].content"),
        ({"role": "narrator", "content": "Hi."}, "[0].role"),
    ],
)
def test_what_the_model_would_not_see_is_refused_by_its_place(turn, place):
    with pytest.raises(MessageError) as refusal:
        read_messages([turn])
    assert refusal.value.place == place


def test_an_unknown_field_of_a_row_can_be_waved_through(file):
    path = file(chat(user("Hi."), said("Hello.", audience="child")))
    with pytest.raises(UserError, match=r"audience.*ignore_columns"):
        read(path)
    assert trained(read(f"{path}?ignore_columns=audience")) == [[f"Hello.{END}"]]


@pytest.mark.parametrize(
    "mark", [*({name: 0} for name in LOSS_MARKS), {"loss": False}, {"weight": "0"}, {"masked": True}]
)
def test_a_marked_turn_is_shown_and_not_trained_on(file, mark):
    found = read(file(chat(user("3 + 4?"), said("Six.", **mark), user("Again."), said("Seven."))))
    assert trained(found) == [[f"Seven.{END}"]] and "Six." in texts(found)[0]


@pytest.mark.parametrize("column", ["kto_tag", "label", "weight"])
@pytest.mark.parametrize(("bad", "good"), [(False, True), (0, 1), ("0", "1")])
def test_a_reply_that_its_row_marks_as_bad_is_left_out(file, column, bad, good):
    rows = [{"instruction": "Name a bird.", "output": "Bat", column: bad}]
    rows.append({"instruction": "Name a fish.", "output": "Cod", column: good})
    assert trained(read(file(*rows))) == [[f"Cod{END}"]]


def test_a_column_that_switches_reasoning_is_no_reasoning(file):
    thought = "<think>\nTwo pairs.\n</think>\n\nFour."
    rows = [{"input": [user("Legs of a cat?")], "output": thought, "reasoning": "on"}]
    rows.append({"input": [user("Legs of a hen?")], "output": "Two.", "reasoning": "off"})
    first, second = trained(read(file(*rows), template="qwen3"), "qwen3")
    assert (first, second) == ([thought + END], [f"Two.{END}"])


def test_tools_and_result_tags_that_a_row_has_written_out_appear_once(file):
    tools = json.dumps([{"type": "function", "function": ADD}])
    turns = [
        {"from": "system", "value": f"Use these.\n<tools>\n{tools}\n</tools>"},
        {"from": "human", "value": "Add."},
        {"from": "gpt", "value": f"<tool_call>\n{CALL}\n</tool_call>"},
        {"from": "tool", "value": "<tool_response>\n2\n</tool_response>"},
        {"from": "gpt", "value": "Two."},
    ]
    [text] = texts(read(file({"conversations": turns, "tools": tools})))
    assert text.count("Adds.") == text.count("<tool_response>") == 1


def test_a_rows_own_template_variables_reach_the_template(file):
    row = chat(user("Hi."), said("Hello."), chat_template_kwargs={"enable_thinking": False})
    assert trained(read(file(row), template="qwen3"), "qwen3") == [[f"Hello.{END}"]]
    del row["chat_template_kwargs"]
    with pytest.raises(UserError, match="has no thinking"):
        read(file(row), template="qwen3")


@pytest.mark.parametrize(("template", "variables"), [("qwen2_5", {}), ("qwen3", {"enable_thinking": False})])
def test_a_reply_that_mentions_the_closing_tag_stays_as_written(file, template, variables):
    row = chat(user("Hi."), said("Write </think> to stop."), chat_template_kwargs=variables)
    assert trained(read(file(row), template=template), template) == [[f"Write </think> to stop.{END}"]]


def test_parts_may_hold_their_text_under_value(file):
    reply = said([{"type": "reasoning", "value": "Even."}, {"type": "text", "value": "No."}])
    found = read(file(chat(user([{"type": "text", "value": "Is 8 odd?"}]), reply)), template="qwen3")
    assert trained(found, "qwen3") == [[f"<think>\nEven.\n</think>\n\nNo.{END}"]]


def test_among_rows_with_thinking_one_without_teaches_the_mode_without(file):
    found = read(
        file(chat(user("A?"), said("B.", thinking="Hm.")), chat(user("C?"), said("D."))), template="qwen3"
    )
    assert texts(found, "qwen3")[1].endswith(f"<think>\n\n</think>\n\n⟦D.{END}⟧")


def test_each_line_may_be_a_bare_list_of_turns(file):
    found = read(file([user("A tree?"), said("Oak.")], [user("A bush?"), said("Box.")]))
    assert trained(found) == [[f"Oak.{END}"], [f"Box.{END}"]]


def test_preference_pairs_need_their_column_named(file):
    chosen, rejected = ({"from": "gpt", "value": text} for text in ("Oak.", "Rock."))
    path = file(
        {"conversations": [{"from": "human", "value": "A tree?"}], "chosen": chosen, "rejected": rejected}
    )
    with pytest.raises(UserError, match="answer_column"):
        read(path)
    assert trained(read(f"{path}?answer_column=chosen")) == [[f"Oak.{END}"]]


@pytest.mark.parametrize("template", ["qwen2_5", "qwen3", "llama3_1"])
def test_every_turn_of_a_prompt_reaches_the_model(file, template):
    turns = [
        {"role": "system", "content": "Be brief."},
        {"role": "developer", "content": "Count in dozens."},
        {"from": "human", "value": "Add one."},
        {"from": "function_call", "value": CALL},
        {"from": "observation", "value": "4711"},
        {"from": "gpt", "value": "Noted."},
        {"from": "human", "value": "Halve it."},
    ]
    text = prompt_text(file({"prompt": turns, "answer": 5}), template)
    places = [
        text.index(part) for part in ("Be brief.", "dozens.", "Add one.", '"add"', "4711", "Noted.", "Halve")
    ]
    assert places == sorted(places)


def test_two_system_messages_become_one_where_the_template_takes_one(file):
    turns = [
        {"role": "system", "content": "Be brief."},
        {"role": "system", "content": "Be kind."},
        user("1 + 1?"),
    ]
    assert "Be brief.\n\nBe kind." in prompt_text(file({"prompt": turns, "answer": 2}), "qwen3_6")


def test_results_are_in_the_order_of_their_calls():
    calls = [calling({}, id=name) for name in "ab"]
    results = [{"role": "tool", "tool_call_id": name, "content": name} for name in "ba"]
    assert [each.content for each in read_messages([said("", tool_calls=calls), *results])] == ["", "a", "b"]


def test_a_mere_mention_of_a_tool_does_not_stand_for_its_schema(file):
    turns = [{"role": "system", "content": "You have add: Adds."}, user("1 + 1?")]
    assert '"parameters"' in prompt_text(file({"prompt": turns, "answer": 2, "functions": [ADD]}))


def test_a_prompt_keeps_its_system_column_its_speakers_and_a_prefill_of_thinking(file):
    turns = [user("I have 3.") | {"name": "Ann"}, user("And Ann?") | {"name": "user"}, said("<think>\nSo")]
    text = prompt_text(file({"prompt": turns, "answer": 3, "system": "Count."}))
    assert "system\nCount." in text and "Ann: I have 3." in text and "user\nAnd Ann?" in text
    assert text.endswith("assistant\n<think>\nSo")


@pytest.mark.parametrize(
    "column",
    [
        *({"loss_mask": [0, 1]}, {"weight": 0.1}, {"is_correct": [False]}, {"loss_scale": "last_round"}),
        *({"input": "le chat"}, {"context": "Cats purr."}, {"documents": [{"text": "Cats purr."}]}),
    ],
    ids=str,
)
def test_a_column_that_would_be_lost_is_refused(file, column):
    path, [name] = file(chat(user("Translate."), said("The cat."), **column)), column
    with pytest.raises(UserError, match=f"the column `{name}`"):
        read(path)
    assert len(read(f"{path}?ignore_columns={name}").train) == 1


def test_a_label_that_is_a_class_does_not_cost_that_class(file):
    rows = [{"prompt": f"Film {n}.", "completion": ["bad", "good"][n % 2], "label": n % 2} for n in range(6)]
    with pytest.raises(UserError, match="looks like a class"):
        read(file(*rows))


def test_thinking_in_a_column_and_the_prompts_system_message_go_with_any_reply(file):
    prompt = [{"role": "system", "content": "Be brief."}, user("A?")]
    path = file({"prompt": prompt, "chosen": [user("A?"), said("B.")], "reasoning": "Let me see."})
    [text] = texts(read(f"{path}?answer_column=chosen", template="qwen3"), "qwen3")
    assert "Be brief." in text and "Let me see." in text


def test_providers_own_shapes():
    cited = [{"type": "text", "text": "It is "}, {"type": "text", "text": "green", "citations": [{"a": 1}]}]
    nested = [{"type": "thinking", "thinking": [{"type": "text", "text": "Hm."}]}]
    listing = {"role": "tool", "content": [{"type": "file", "name": "a.txt"}]}
    first, second = read_messages([said(nested + cited, prefix=False, reasoning_details=[{"a": 1}]), listing])
    assert (first.reasoning, first.content, json.loads(second.content)) == (
        "Hm.",
        "It is green",
        listing["content"],
    )
