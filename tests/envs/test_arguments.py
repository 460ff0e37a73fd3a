"""What reaches a tool of the model's call, and a `reset` of the row."""

import enum
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pytest
from pydantic import BaseModel, field_validator
from referencing.exceptions import Unresolvable

from cero.batch.storage import load_groups, store_groups
from cero.chat.json_schema import outside_references
from cero.config import load_config
from cero.config.reward import RewardConfig
from cero.envs.tools import Tool
from cero.errors import UserError
from cero.models.warm_up import new_model
from cero.records import Group
from cero.reward import Grader, Submission
from cero.runs.folder import RunFolder
from cero.training.preflight.dry_run import dry_run
from tests.envs.agent import TEMPLATE
from tests.envs.staging import QWEN, Parrot, add, byte_tokenizer, returning, staged
from tests.setups import started


class Size(enum.Enum):
    SMALL = "small"


class Parcel(BaseModel):
    grams: int
    size: Size = Size.SMALL
    inside: "Parcel | None" = None

    @field_validator("grams")
    @classmethod
    def _is_even(cls, grams):
        assert not grams % 2, "make it even"
        return grams


@dataclass
class Point:
    x: int


class Entry(TypedDict):
    count: int


def taking(kind):
    def note(value) -> str:
        """Takes a note.

        Args:
            value: What to note.
        """
        return repr(value)

    note.__annotations__["value"] = kind
    return note


@pytest.mark.parametrize(
    ("kind", "written", "received"),
    [
        (Size, "small", Size.SMALL),
        (Size | None, None, None),
        (list[Size], ["small"], [Size.SMALL]),
        (Path, "a.txt", Path("a.txt")),
        (Parcel, {"grams": 4, "inside": {"grams": 2}}, Parcel(grams=4, inside=Parcel(grams=2))),
        (Point, {"x": 1}, Point(1)),
        (Entry, {"count": 1}, {"count": 1}),
        (list[int | None], [1.0, None], [1, None]),
        (dict[str, str | None], {"a": None}, {"a": None}),
        (int, 2.0, 2),
        (int | float, 2.5, 2.5),
    ],
    ids=str,
)
def test_a_valid_call_gives_the_tool_its_parameters_type(kind, written, received):
    with staged(tools=[taking(kind)]) as script:
        assert script.episode().call("note", json.dumps({"value": written})).heard == repr(received)


@pytest.mark.parametrize(
    ("kind", "written", "told"),
    [
        (Size, "huge", "note.value: 'huge' is not one of ['small']"),
        (Parcel, {"grams": 3}, "note.value.grams: Assertion failed, make it even"),
        (list[int | None], ["one"], "note.value.0: 'one' is not of type 'integer'"),
        (int, 2.5, "note.value: 2.5 is not of type 'integer'"),
    ],
    ids=range(4),
)
def test_a_value_that_its_type_refuses_goes_back_to_the_model(kind, written, told):
    with staged(tools=[taking(kind)]) as script:
        acting = script.episode().call("note", json.dumps({"value": written}))
    assert acting.heard.startswith(f"Error: {told}") and "$ref" not in acting.text


def test_a_type_that_no_model_can_write_is_refused():
    with (
        pytest.raises(UserError, match=r"ndarray.*'value' of the tool 'note'"),
        staged(tools=[taking(np.ndarray)]),
    ):
        pass


def test_such_a_parameter_may_have_a_default():
    note = taking(np.ndarray)
    note.__defaults__ = (7,)
    with staged(tools=[note]) as script:
        assert script.episode().call("note", "{}").heard == "7"


note_a_size = taking(Size)


def test_a_run_keeps_its_tools_descriptions_until_a_tool_changes(tmp_path, monkeypatch):
    template = "{% for t in tools or [] %}{{ t.function | tojson }}{% endfor %}" + TEMPLATE
    with new_model(byte_tokenizer(template, *QWEN), model := tmp_path / "model", rope_theta=10_000.0):
        pass
    tools = ["environment.tools=[tests.envs.test_arguments:note_a_size]", f"model.path={model}"]
    small = [
        "data.max_prompts=4",
        "data.max_prompt_tokens=640",
        "eval.sets=[]",
        "rollout.engine=transformers",
    ]
    folder = RunFolder(tmp_path / "run")
    config = load_config("tiny.yaml", [f"output_dir={folder.path}", *tools, *small])
    with monkeypatch.context() as earlier:
        earlier.setattr("cero.envs.tools.with_own_types", lambda _, schema: schema)
        first = started(config).setup
    again = started(config).setup
    assert (
        again.data.train == first.data.train
        and again.tasks[""].renderer.tools == first.tasks[""].renderer.tools
    )
    monkeypatch.setattr(note_a_size, "__doc__", note_a_size.__doc__.replace(".", " anew.", 1))
    with pytest.raises(UserError, match="the training data"):
        list(dry_run(config, 1))


def test_each_call_has_its_own_name_on_its_reply_and_its_outcome_on_record():
    calls = [("add", {"a": 1}), ("sum", {}), ("add", {}), ("add", {"a": 2})]
    turn = "\n".join(f"<tool_call>{json.dumps({'name': n, 'arguments': a})}</tool_call>" for n, a in calls)
    with staged("environment.max_calls_per_turn=3", tools=[add]) as script:
        episode = script.episode().say(turn).say("<tool_call>{").episode
    assert [m["name"] for m in episode.messages if m["role"] == "tool"] == [
        "add",
        "sum",
        "add",
        "add",
        "unknown",
    ]
    names, errors = zip(*episode.tool_outcomes, strict=True)
    assert names == ("add", "", "add", "add", "") and list(map(bool, errors)) == [False] + [True] * 4
    assert "a turn may have only 3" in errors[3] and (episode.tool_calls, episode.tool_errors) == (5, 4)


class Levels(Parrot):
    def reset(self, seed, level=1, max_steps=9):
        return f"{seed} {level} {max_steps}", {}


def test_reset_gets_a_column_whatever_its_case_and_a_near_miss_is_refused():
    with staged(factory=Levels) as script:
        row = {"Seed": "7", "Level": 3, "Max Steps": 2, "note": ""}
        assert script.episode("", **row).episode.opening[0]["content"] == "7 3 2"
        assert script.episode("", level=4, Level=3).episode.opening[0]["content"] == "1 4 9"
        assert (
            "takes 'level', and the data has no such column, but one named 'levle'"
            in script.episode(levle=3).episode.failure
        )
        assert not script.episode(speed=3).episode.failure


def test_a_reward_in_trls_style_gets_a_tools_list_as_a_list_and_the_model_gets_text():
    def rows_found(completions, **_):
        seen.extend(turn["content"] for turn in completions[0] if turn["role"] == "tool")
        return [1]

    seen, results = [], iter([[("BRCA1", 2)], {"rows": 0}])
    with staged(tools=[returning(lambda: next(results))]) as script:
        acting = script.episode().call("fetch", "{}").call("fetch", "{}").say("Yes.")
    [stored] = load_groups(store_groups([Group([], [acting.rollout], [])]))[0].rollouts
    with Grader(RewardConfig(function="t:f"), {"t:f": rows_found}) as grader:
        grader.grade([Submission("", "", episode=stored.episode)])
    assert seen == [[("BRCA1", 2)], "{'rows': 0}"] and "[('BRCA1', 2)]" in acting.text


def test_no_schema_is_fetched(monkeypatch):
    fetched = []
    monkeypatch.setattr("urllib.request.urlopen", fetched.append)
    parameters = {"properties": {"a": {"$ref": "http://127.0.0.1:9/a.json"}, "b": {"$ref": "#/$defs/b"}}}
    assert list(outside_references(parameters)) == ["http://127.0.0.1:9/a.json"]
    with pytest.raises(Unresolvable):
        Tool({"name": "t", "parameters": parameters}, print).check({"a": 1})
    assert not fetched
