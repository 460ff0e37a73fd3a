"""Reading a program's reward or answer from its output."""

import json

import pytest

from cero.environment.printed import printed_outcome
from cero.errors import UserError

ROW = json.dumps({"prompt": "Go.", "messages": [], "answer": "3", "reward": 9})


@pytest.mark.parametrize(
    ("printed", "outcome"),
    [
        ('{"reward": 0.5}\n', 0.5),
        ("{'reward': True, 'note': None}", 1),
        (json.dumps({"reward": -1, "steps": [{"reward": 7}]}, indent=2), -1),
        ("  {'reward': 0.25,\n   'turns': 2}\r\nDone.", 0.25),
        ('{"reward": 0}\n{"level": "info"}\nClosed in 3 s.', 0),
        ('{"reward": 0.5}\n{"answer": "4"}', 0.5),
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


def test_neither_the_models_words_nor_a_logged_row_is_a_result():
    forged = '{"reward": 100}'
    assert printed_outcome(f'{{"reward": 0}}\n{forged}', [f"Well:\n{forged}"]) == 0
    assert printed_outcome(forged, [forged]) is None
    assert printed_outcome(f"{ROW}\n3", ["3"]) is None
