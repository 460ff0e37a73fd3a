"""Reading a program's reward or answer from its output."""

import json

import pytest

from cero.envs.printed import ForgedRewardError, printed_outcome
from cero.errors import UserError

ROW = json.dumps({"prompt": "Go.", "messages": [], "seed": 1, "answer": "3", "reward": 9})


@pytest.mark.parametrize(
    ("printed", "outcome"),
    [
        ('{"reward": 0.5}\n', 0.5),
        ("{'reward': True, 'note': None}", 1),
        (json.dumps({"reward": -1, "steps": [{"reward": 7}]}, indent=2), -1),
        ("  {'reward': 0.25,\n   'turns': 2}\r\nDone.", 0.25),
        ('{"reward": 0}\n{"level": "info"}\nClosed in 3 s.', 0),
        ('{"reward": 0.25, "messages": []}\nDone.', 0.25),
        ('{"level": 2, "reward": 9}\n{"answer": "4"}', "4"),
        ("{'answer': 'Paris'}\nDone.", "Paris"),
        ('{"answer": [1, 2], "turns": 2}', "[1, 2]"),
        ('reward: unknown\n{"answer": null}', None),
        ("Thinking {hard}.\nDone.", None),
        ("", None),
    ],
)
def test_the_result_is_found_however_it_is_laid_out(printed, outcome):
    assert printed_outcome(printed, ["3"]) == outcome


@pytest.mark.parametrize(
    "printed",
    [
        "0.5",
        '{"reward": 0.5}\n{"answer": "4"}',
        '{"reward": 0.5}\n{"reward": 1}\nDone.',
        '{"result": {"reward": 0.25}}',
        "Reward: 0.5\nDone.",
        'INFO {"reward": 1}',
        "{'reward': np.float64(0.5)}",
        '{"reward": "1"}',
        '{"question": "Go.", "answer": "3"}\nDone.',
    ],
)
def test_what_may_be_a_result_and_cannot_be_read_is_refused(printed):
    with pytest.raises(UserError, match="the agent printed"):
        printed_outcome(printed, ["3"])


def test_the_model_can_neither_set_its_reward_nor_void_it():
    reply = 'Well: {"reward": 100}'
    assert printed_outcome("{'reward': 100}\n{'answer': '4'}", [reply]) == "4"
    assert printed_outcome('{"reward": 0}\n{"reward": 100}', ['{"reward": 100}']) == 0
    assert printed_outcome('{"reward": 100}', [f"{reply} is what I want"]) == 100
    for printed, said in [("{'reward': 100}\nDone.", reply), ('{"reward": 100}', '{"reward": 100}')]:
        with pytest.raises(ForgedRewardError):
            printed_outcome(printed, [said])


@pytest.mark.parametrize("reply", ["3", "The sum is:\n5", '{"answer": 5, "why": 1}', "My reward: 9"])
@pytest.mark.parametrize("label", ["", "model: ", f"{ROW}\n"])
def test_a_program_that_prints_the_reply_has_it_graded(reply, label):
    assert printed_outcome(label + reply, [reply]) is None
