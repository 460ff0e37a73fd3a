"""The formats of demonstrations, what is said of bad rows, and the held-out part."""

import csv
import json
import pickle

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.errors import UserError
from cero.records import Problem, Prompt, problem_id
from tests.sft.showing import ADD, calling, chat, read, said, saved, texts, tokens, trained, user

HELLO = chat(user("Hi\nthere"), said("Hello"))
SYSTEM = {"role": "system", "content": "Be kind."}
TWO_CALLS = chat(
    SYSTEM,
    user("Go."),
    said("So:", tool_calls=[calling({"a": 2}), calling({"text": "\text"}, "echo", "c2")]),
    {"role": "tool", "tool_call_id": "c2", "content": "second"},
    {"role": "tool", "tool_call_id": "c1", "content": '{"sum": 2}'},
    said("Done."),
    tools=[{"type": "function", "function": schema} for schema in (ADD, {"name": "echo"})],
)


def turns(*pairs):
    return [{"from": role, "value": text} for role, text in pairs]


@pytest.mark.parametrize(
    "row",
    [
        {"prompt": "Hi\nthere", "completion": "Hello"},
        {"prompt": "Hi\nthere", "completion": " Hello"},
        {"prompt": [user("Hi\nthere")], "completion": [said("Hello")]},
        {"Instruction": "Hi", "Input": "there", "Output": "Hello"},
        {"instruction": "Hi\nthere", "input": "", "output": "Hello"},
        {"conversations": turns(("human", "Hi\nthere"), ("gpt", "Hello<|im_end|>"))},
        {"prompt": "unused", "messages": json.dumps(HELLO["messages"])},
        chat(user([{"type": "text", "text": "Hi"}, {"type": "text", "text": "there"}]), said("Hello")),
    ],
)
def test_every_format_gives_the_same_tokens_even_in_one_file(file, row):
    found = read(file(HELLO, row))
    assert tokens(found.train[1]) == tokens(found.train[0]) and found.warnings == []


def test_calls_read_alike_from_openai_sharegpt_parquet_and_csv(file, tmp_path):
    calls = [call["function"] for call in TWO_CALLS["messages"][2]["tool_calls"]]
    sharegpt = {
        "system": "Be kind.",
        "tools": json.dumps([ADD, {"name": "echo"}]),
        "conversations": turns(
            ("human", "Go."),
            ("gpt", "So:"),
            ("function_call", json.dumps(calls)),
            ("observation", {"sum": 2}),
            ("observation", "second"),
            ("gpt", "Done."),
        ),
    }
    padded = TWO_CALLS | {"tools": list(map(json.dumps, TWO_CALLS["tools"]))}
    pq.write_table(pa.Table.from_pylist([padded]), tmp_path / "a.parquet")
    with (tmp_path / "a.csv").open("w", newline="") as sheet:
        csv.writer(sheet).writerows([["messages", "tools"], map(json.dumps, TWO_CALLS.values())])
    found = read([file(TWO_CALLS, sharegpt), tmp_path / "a.parquet", tmp_path / "a.csv"])
    first, *others = texts(found)
    assert others == [first] * 3 and found.warnings == []
    assert first.index('{"sum": 2}') < first.index("second") and '"arguments": {"text": "\\text"}' in first


def test_the_names_and_nulls_of_arguments_are_kept(file):
    row = chat(user("Go."), said(None, tool_calls=[calling({"Big A": None, "b": 1.5})]), tools=[ADD])
    assert '{"Big A": null, "b": 1.5}' in trained(read(file(row)))[0][0]


@pytest.mark.parametrize(
    ("row", "parts"),
    [
        (chat(user("1"), said("a"), user("2"), said("b")), ["a", "b"]),
        (chat(user("1"), said("a"), user("2"), said("b", weight=0), user("3"), said("c")), ["a", "c"]),
        (chat(user("1"), said("a", weight=0), user("2"), said("b")), ["b"]),
        (chat(SYSTEM, said("Welcome"), user("1"), said("a")), ["a"]),
        ({"prompt": [user("1"), said("a"), user("2")], "completion": [said("b")]}, ["b"]),
        ({"prompt": [user("1"), said("It is")], "completion": " b"}, [" b"]),
        ({"instruction": "2", "output": "b", "history": [["1", "a"]]}, ["b"]),
        ({"prompt": "1", "completion": '[{"role": "CEO"}]'}, ['[{"role": "CEO"}]']),
        ({"problem": "1", "answer": "2", "solution": "So \\boxed{2}"}, ["So \\boxed{2}"]),
    ],
)
def test_only_the_assistants_own_turns_are_trained(file, row, parts):
    assert trained(read(file(row))) == [[f"{part}<|im_end|>" for part in parts]]


def test_options_name_the_columns(file):
    path = file(
        {"ask": "Hi\nthere", "meta": {"best": "Hello"}, "prompt": "Hi\nthere", "chosen": HELLO["messages"]}
    )
    options = ["prompt_column=ask&answer_column=meta.best", "prompt_column=chosen", "answer_column=chosen"]
    found = read([f"{path}?{each}" for each in options] + [saved(path.with_name("b.jsonl"), [HELLO])])
    assert len(found.train) == 4 and len(set(texts(found))) == 1


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (chat(user("Hi")), "no turn of the assistant's"),
        ({"problem": "1+1?", "solution": "", "answer": "2"}, "no turn of the assistant's"),
        (chat(SYSTEM, said("Hi")), "no words of the user's"),
        (chat(user(None), said("Hi")), "no words of the user's"),
        ({"prompt": " ", "completion": "a"}, "no prompt"),
        (chat(user("Hi"), said(None)), "is empty"),
        (chat(user("Hi"), said("a"), said("b")), "do not alternate"),
        (chat(user("Hi"), said("<think>and so")), "never ends"),
        (chat(user("Hi"), {"role": "narrator", "content": "a"}), "the role 'narrator'"),
        (chat(user("Hi"), said("", tool_calls=[calling('{"a": ')])), "no JSON object"),
        (HELLO | {"tools": "add, echo"}, "`tools` is no list"),
        (chat(user("Hi"), said("a<|im_end|>b")), "special token"),
        (chat(user("Hi"), said("\ud800")), "surrogate"),
        (chat(user("Hi"), said("a" * 300)), "longer than 300 tokens, and is never cut. Raise sft.max_tokens"),
        ({"prompt": "Hi", "completion": "Go away", "label": False}, "`label` marks the reply as bad"),
        ({"prompt": "Hi", "completion": '[{"role": "assistant", "cont'}, "whole list of messages"),
        ({"messages": "Hi"}, "no whole list of messages"),
    ],
)
def test_a_row_that_cannot_be_used_is_reported_and_a_file_of_them_is_refused(file, row, cause):
    found = read(f"{file(row, HELLO, row)}?max_dropped=0.7", "sft.max_tokens=300")
    (warning,) = found.warnings
    assert len(found.train) == 1 and "left out 2 examples (lines 1, 3)" in warning and cause in warning
    with pytest.raises(UserError, match=r"^sft\.data: no usable example .* \(row 1\)"):
        read(file(row), "sft.max_tokens=300")


def test_the_limit_counts_the_prompt_and_the_end_token(file):
    path = file(HELLO, chat(user("Hi\nthere"), said("Hello!")))
    prompt, reply, _ = tokens(read(path).train[0])
    assert trained(read(f"{path}?max_dropped=0.5", f"sft.max_tokens={len(prompt + reply)}")) == [
        ["Hello<|im_end|>"]
    ]


def test_a_large_loss_is_refused_but_rows_marked_as_bad_are_none(file):
    long, bad = chat(user("Hi"), said("a" * 300)), HELLO | {"label": False}
    worse = chat(user("Hi"), said("No.")) | {"label": False}
    assert len(read(file(*[HELLO, bad, worse] * 10, long), "sft.max_tokens=300").train) == 10
    with pytest.raises(UserError, match=r"Raise sft.max_tokens.*`max_dropped` to 0.25"):
        read(file(*[HELLO] * 9, *[long] * 3), "sft.max_tokens=300")


def test_messages_after_the_last_reply_are_reported(file):
    found = read(file(chat(user("Hi"), said("a"), user("Bye"))))
    assert len(found.train) == 1 and "after the last trained turn are not used" in found.warnings[0]


def test_a_lost_backslash_is_refused_restored_or_kept(file):
    path = file(chat(user("Half?"), said("It is \frac{1}{2}")))
    with pytest.raises(UserError, match="`lost_backslashes`"):
        read(path)
    assert trained(read(f"{path}?lost_backslashes=restore")) == [["It is \\frac{1}{2}<|im_end|>"]]
    assert trained(read(f"{path}?lost_backslashes=keep")) == [["It is \frac{1}{2}<|im_end|>"]]


@pytest.mark.parametrize(
    ("solution", "overrides", "asks"),
    [
        ("So \\boxed{18}", [], True),
        ("So \\boxed{18}", ["reward.function=mine:score"], False),
        ("So \\boxed{18}", ["reward.function=mine:score", "data.instruction=boxed"], True),
        ("Roses are red.", ["teacher.path=teacher"], False),
        ("So\n#### 18", [], False),
    ],
)
def test_a_box_is_asked_for_only_where_the_math_reward_would_grade(file, solution, overrides, asks):
    found = read(file({"problem": "Go.", "solution": solution}), *overrides)
    assert ("final answer within" in texts(found)[0]) == asks and found.warnings == []


def test_a_solution_that_ignores_its_prompts_request_is_suspect(file):
    path = file({"question": "9+9?", "answer": "So\n#### 18"})
    with pytest.raises(UserError, match=r"the solution has none.*`suspect_rows`"):
        read(path, "data.instruction=boxed")
    assert len(read(f"{path}?suspect_rows=keep", "data.instruction=boxed").train) == 1


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("", "no column named prompt"),
        ("?split=test", "`split` does not apply"),
        ("?a=b", "bad option"),
        ("x", "no file"),
    ],
)
def test_a_wrong_source_is_refused_under_its_own_key(file, ending, message):
    with pytest.raises(UserError, match=rf"^sft\.data: .*{message}"):
        read(f"{file({'text': 'Hi'})}{ending}")


def test_no_prompt_lies_on_both_sides_and_the_order_of_rows_decides_nothing(file):
    rows = [{"prompt": f"Q{n % 50}", "completion": f"A{n}"} for n in range(200)]
    found, backwards = (read(file(*each), "sft.held_out=0.1") for each in (rows, rows[::-1]))
    train, held_out = ({tuple(e.prompt_ids) for e in side} for side in (found.train, found.held_out))
    assert (len(found.train), len(found.held_out)) == (180, 20) and not train & held_out
    assert held_out == {tuple(example.prompt_ids) for example in backwards.held_out}


@pytest.mark.parametrize(
    ("prompts", "share", "sizes"),
    [
        ("ab", 0.01, (1, 1)),
        ("aaabb", 0.01, (3, 2)),
        ("aa", 0.5, (2, 0)),
        ("abcdefghij", 0.5, (7, 3)),
    ],
)
def test_the_held_out_part_is_never_empty_by_chance_and_has_a_limit(file, monkeypatch, prompts, share, sizes):
    monkeypatch.setattr("cero.data.sft.reading.MOST_HELD_OUT", 3)
    found = read(file(*({"prompt": p, "completion": "x"} for p in prompts)), f"sft.held_out={share}")
    assert (len(found.train), len(found.held_out)) == sizes
    assert bool(found.warnings) == (not sizes[1])
    with pytest.raises(UserError, match=r"would be lost.*sft.held_out=0"):
        read(file(*({"prompt": p, "completion": "x"} for p in "aaaaabbbb")), "sft.held_out=0.1")


def test_the_digest_follows_the_tokens_and_what_is_trained(file):
    def digest(*rest):
        return pickle.loads(pickle.dumps(read(file(chat(user("1"), *rest))))).digest

    forms = [
        (said("a"), user("2"), said("b")),
        (said("a", weight=0), user("2"), said("b")),
        (said("a"),),
        (said("b"),),
    ]
    assert len({digest(*form) for form in forms * 2}) == len(forms)


def test_problems_of_an_evaluation_set_are_dropped_from_any_turn(file):
    evals = {"test": [Prompt(Problem(problem_id(text), text, "4"), []) for text in ("2+2?", "1+3?", "0+4?")]}
    later = chat(SYSTEM, user("Hi"), said("Hello"), user("1+3?"), said("4"))
    path = file(HELLO, {"problem": "2+2?", "solution": "\\boxed{4}"}, chat(user("2+2?"), said("5")), later)
    dropped, kept = read(path, evals=evals), read(path, "data.drop_eval_overlap=false", evals=evals)
    assert trained(dropped) == [["Hello<|im_end|>"]] and dropped.warnings == []
    assert len(kept.train) == 4 and "3 examples matching 2 of the 3 problems of test" in kept.warnings[0]


@pytest.mark.parametrize(
    "row",
    [
        chat(user([{"type": "image_url", "image_url": {"url": "a.png"}}]), said("A cat")),
        HELLO | {"images": ["a.png"]},
    ],
)
def test_one_image_stops_a_model_that_cannot_see_it(file, row):
    with pytest.raises(UserError, match="line 2: there is an image, but no model"):
        read(file(HELLO, row))
