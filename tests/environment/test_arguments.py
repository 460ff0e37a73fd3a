"""What reaches a tool of the model's call, and a `reset` of the row."""

import enum
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pytest
from pydantic import BaseModel, field_validator

from cero.errors import UserError
from tests.environment.staging import Parrot, add, staged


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


def test_reset_gets_a_column_whatever_its_case_and_a_near_miss_is_warned_of_once(caplog):
    with staged(factory=Levels) as script:
        row = {"Seed": "7", "Level": 3, "Max Steps": 2, "note": ""}
        assert script.episode("", **row).episode.opening[0]["content"] == "7 3 2"
        assert (
            script.episode("", level=4, Level=3).episode.opening[0]["content"] == "1 4 9" and not caplog.text
        )
        script.episode(levle=3)
        script.episode(levle=3, note="")
    assert caplog.text.count("takes 'level', and the data has no such column, but one named 'levle'") == 1
