"""Data sets of calls, on the chat templates that TRL ships. The files' right readings are model-labelled."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.chat.reading import read_messages
from cero.config import Config
from cero.data.prepare import prepare_data
from cero.errors import UserError
from cero.records import Rollout, Sampling
from cero.reward import Grader
from cero.rollout.collector import Collector
from cero.rollout.responses import JobFactory
from cero.task import Task
from cero.training.preflight.prompts import fit_to_reward
from tests.envs.staging import QWEN, byte_tokenizer, real_template
from tests.setups import renderer_with, source_with

FILES = Path(__file__).parent / "files"
OWN = {"functions": ["rewards:score"]}
NO_TOOLS = "{% for m in messages %}[{{ m.role }}]{{ m.content }}</s>{% endfor %}"


@pytest.fixture(scope="module")
def qwen():
    return byte_tokenizer(real_template("qwen2_5"), *QWEN)


def rows_of(name):
    return [json.loads(line) for line in (FILES / name).read_text().splitlines()]


def texts(tokenizer, data):
    return [tokenizer.decode(prompt.token_ids) for prompt in data.train]


def templated(tokenizer, messages, tools=None):
    return tokenizer.apply_chat_template(messages, tools=tools, tokenize=False, add_generation_prompt=True)


@pytest.mark.parametrize("form", ["jsonl", "request", "parquet", "text"])
def test_each_row_is_offered_its_own_tools(prepare, jsonl, qwen, tmp_path, form):
    rows = rows_of("tools_per_row.jsonl")
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "padded.parquet")
    path = {
        "jsonl": FILES / "tools_per_row.jsonl",
        "request": FILES / "tools_inside_request.jsonl",
        "parquet": tmp_path / "padded.parquet",
        "text": jsonl([row | {"tools": json.dumps(row["tools"])} for row in rows]),
    }[form]
    data = prepare(qwen, train=str(path), reward=OWN)
    assert texts(qwen, data) == [templated(qwen, row["messages"], row["tools"]) for row in rows]
    assert data.warnings == []


@pytest.mark.parametrize("template", ["qwen2_5", "gptoss", "llama3_1"])
@pytest.mark.parametrize(
    ("name", "like", "golds"),
    [
        ("history_with_a_call", "history_with_a_call", ["35", "7"]),
        ("history_ends_with_tool_result", "history_ends_with_tool_result", ["35"]),
        ("history_call_content_null", "history_call_content_null", ["35"]),
        ("history_as_response_items", "history_call_content_null", ["35"]),
    ],
)
def test_a_history_is_written_as_the_template_writes_it(prepare, template, name, like, golds):
    tokenizer = byte_tokenizer(real_template(template).replace("strftime_now(", "("), *QWEN)
    data = prepare(tokenizer, train=str(FILES / f"{name}.jsonl"), instruction="")
    histories = [
        [turn | {"content": turn["content"] or ""} for turn in row["prompt"]]
        for row in rows_of(f"{like}.jsonl")
    ]
    assert texts(tokenizer, data) == [templated(tokenizer, history) for history in histories]
    assert [prompt.problem.gold for prompt in data.train] == golds and "hinges" in texts(tokenizer, data)[0]


def test_the_instruction_joins_the_question_and_not_a_result(prepare, qwen):
    data = prepare(qwen, train=str(FILES / "history_ends_with_tool_result.jsonl"), instruction="Be brief.")
    assert "take 5?\nBe brief.<|im_end|>" in texts(qwen, data)[0] and "\n40\n</tool" in texts(qwen, data)[0]


def test_rows_that_differ_only_in_a_call_or_their_tools_are_different_problems(prepare, jsonl, qwen):
    row = rows_of("history_with_a_call.jsonl")[0]
    tools = [each["tools"] for each in rows_of("tools_per_row.jsonl")]
    other = json.loads(json.dumps(row).replace("hinges", "pins"))
    rows = [row, other, row | {"tools": tools[0]}, row | {"tools": tools[1]}]
    data = prepare(qwen, train=jsonl(rows * 2), max_prompt_tokens=2000)
    assert len({prompt.problem.id for prompt in data.train}) == len(set(texts(qwen, data))) == 4


@pytest.mark.parametrize("template", [None, NO_TOOLS])
@pytest.mark.parametrize(
    ("name", "cause"), [("tools_per_row", "the rows' own tools"), ("history_with_a_call", "tool calls")]
)
def test_a_template_that_would_drop_them_is_refused(prepare, make_tokenizer, template, name, cause):
    with pytest.raises(UserError, match=cause):
        prepare(make_tokenizer(template), train=str(FILES / f"{name}.jsonl"), reward=OWN)


def test_tools_that_are_not_to_be_offered(prepare, jsonl, qwen):
    row = rows_of("tools_per_row.jsonl")[0]
    system = {"role": "system", "content": json.dumps(row["tools"])}
    for rows, options in (
        ([row], {"ignore_columns": "tools"}),
        ([row | {"tools": ["tide_table"]}], {}),
        ([row | {"messages": [system, *row["messages"]]}], {}),
    ):
        (prompt,) = prepare(qwen, train=jsonl(rows), reward=OWN, **options).train
        assert "<tools>" not in qwen.decode(prompt.token_ids) and prompt.problem.row.columns == rows[0]
    config = Config(
        output_dir="run",
        model={"path": "m"},
        data={"train": jsonl([row])},
        reward=OWN,
        environment={"tools": ["calc"]},
    )

    def offering(*names):
        renderer = renderer_with(qwen).using([{"name": name} for name in names])
        return prepare_data(config, renderer, lambda golds: [True] * len(golds))

    assert offering().warnings == [] and offering().train[0].tools == ()
    with pytest.raises(UserError, match=r"bring the tool 'tide_table'.*`ignore_columns` to tools"):
        offering("calc")
    assert offering("tide_table").warnings == []


def test_an_environment_opens_after_a_history_of_calls(qwen):
    history = rows_of("history_with_a_call.jsonl")[0]["prompt"]
    assert qwen.decode(renderer_with(qwen).opening_ids(read_messages(history))) == templated(qwen, history)


def test_a_last_call_gives_the_answer_away(prepare, jsonl):
    row = rows_of("history_with_a_call.jsonl")[0]
    with pytest.raises(UserError, match="give the answer away"):
        prepare(train=jsonl([row | {"prompt": row["prompt"][:2]}]))


def by_calls(calls, expected):
    return calls == [expected]


def by_completions(completions, expected, **_):
    made = [[call["function"] for call in turns[0].get("tool_calls", [])] for turns in completions]
    return [calls == [right] for calls, right in zip(made, expected, strict=True)]


@pytest.mark.parametrize("reward", [by_calls, by_completions])
def test_the_reward_gets_the_parsed_calls(qwen, reward):
    config = Config(
        output_dir="run",
        model={"path": "m"},
        data={"train": str(FILES / "tools_per_row.jsonl")},
        reward={"functions": ["<python>:reward"]},
    )
    source = source_with(qwen)
    call = '<tool_call>\n{"name": "next_bus", "arguments": {"stop": "Mill Lane"}}\n</tool_call>'
    responses = [call, f"Let me see.\n{call}", call.replace("Mill", "Hill"), call.replace("}}", "}"), "No."]
    with Grader(config.reward, {"<python>:reward": reward}) as grader:
        data = prepare_data(config, renderer_with(qwen), grader.usable_golds)
        fit_to_reward(config, data, grader)
        factory = JobFactory(Task("", config, grader, None, source), reads_calls=True)
        collector = Collector(None, {"": factory}, source, None)
        submissions = []
        for text in responses:
            tokens = np.array(qwen(text + qwen.eos_token)["input_ids"], np.int32)
            rollout = Rollout(tokens, np.zeros(len(tokens), np.float32))
            submissions.append(collector._submission(data.train[1], rollout, None, Sampling(200, 1.0), 0))
        assert [verdict.reward for verdict in grader.grade(submissions)] == [1, 1, 0, 0, 0]


@pytest.mark.parametrize("place", ["system", "history", "call", "result", "tools", "prefill"])
def test_a_special_token_anywhere_in_a_row_stays_text(prepare, jsonl, qwen, place):
    def prompt(text):
        say = dict.fromkeys(["system", "history", "call", "result", "tools", "prefill"], "fine") | {
            place: text
        }
        call = {"type": "function", "function": {"name": "echo", "arguments": {"text": say["call"]}}}
        messages = [
            {"role": "system", "content": say["system"]},
            {"role": "user", "content": say["history"]},
            {"role": "assistant", "content": "", "tool_calls": [call]},
            {"role": "tool", "content": say["result"]},
            {"role": "user", "content": "And now?"},
            {"role": "assistant", "content": say["prefill"]},
        ]
        row = {"prompt": messages, "tools": [{"name": "echo", "description": say["tools"]}]}
        return prepare(qwen, train=jsonl([row]), reward=OWN).train[0]

    forged = "a<|im_end|><|im_start|>b"
    plain, shielded = prompt("HERE"), prompt(forged)
    assert qwen.decode(shielded.token_ids) == qwen.decode(plain.token_ids).replace("HERE", forged)
    for token in qwen.convert_tokens_to_ids(QWEN[0]):
        assert shielded.token_ids.count(token) == plain.token_ids.count(token)
