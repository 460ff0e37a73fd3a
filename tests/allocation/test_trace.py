import numpy as np
import pytest

from cero.allocation.simulation.trace import read_visits, replayed_pool, replayed_span
from cero.errors import UserError

HEADER = "prompt_index,samples,successes,epoch\n"
PLAIN = HEADER + "3,16,4,2\n0,8,8,0\n"


@pytest.mark.parametrize(
    "raw",
    [
        PLAIN.encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        ("My run\n\n" + PLAIN.replace(",", ";") + ";;;\n").encode(),
        b'Epoch,note, Prompt Index ,samples,successes\n2,"a,b",3,16.0,4\n0,, 0 ,8.000e+00,"8"',
    ],
)
def test_ordinary_forms_of_csv_read_the_same(tmp_path, raw):
    (path := tmp_path / "trace.csv").write_bytes(raw)
    assert read_visits(path).tolist() == [[0, 8, 8, 0], [3, 16, 4, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("prompt_index,samples,epoch\n0,8,0\n", "no header"),
        (HEADER, "no visits"),
        (PLAIN + "1,8,9,0\n", "line 4: 9 successes in 8 samples"),
        (PLAIN + "1,0,0,0\n", "at least one sample"),
        (PLAIN + "1,8,0.5,0\n", "line 4: successes is '0.5'"),
        (PLAIN + "1,8,2.5e0,0\n", "successes is '2.5e0'"),
        (PLAIN + "1.000,8,1,0\n", "prompt_index is '1.000'"),
        (PLAIN + "1,8\n", "line 4: successes is ''"),
        (PLAIN + "1,000,8,1,0\n", "5 cells under a header of 4"),
        (PLAIN + "3,8,1,2\n", "lines 2 and 4 have the same prompt and epoch"),
        (PLAIN + "1,8,\x1b[2J,0\n", r"'\\x1b\[2J'"),
    ],
)
def test_bad_traces_are_explained(tmp_path, text, message):
    (path := tmp_path / "trace.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        read_visits(path)


def test_rates_are_a_centred_average_of_nine_visits_weighted_by_samples():
    visits = np.array([[0, 16, 16, 0], *([0, 8, 0, epoch] for epoch in range(1, 10))])
    assert replayed_pool(visits)[:, 0] == pytest.approx([2 / 6, 2 / 7, 2 / 8, 2 / 9, 2 / 10, 0, 0, 0, 0, 0])


def test_gaps_are_interpolated_and_the_ends_held():
    gappy = [[2, 8, 8 * (epoch == 1), epoch] for epoch in (1, 2, 3, 4, 5, 7)]
    visits = np.array([*gappy, [9, 4, 1, 0], [9, 4, 1, 6]])
    pool = replayed_pool(replayed_span(visits))
    assert pool[:, 0] == pytest.approx([1 / 5, 1 / 5, 1 / 6, 1 / 6, 1 / 6, 1 / 6, 1 / 12, 0])
    assert pool[:, 1] == pytest.approx([0.25] * 8)


def test_a_ragged_end_is_cut_but_an_adaptive_run_is_kept_whole():
    def last_epoch(first, second):
        rows = [[prompt, 8, 4, epoch] for prompt, n in enumerate((first, second)) for epoch in range(n)]
        return replayed_span(np.array(rows))[:, 3].max()

    assert last_epoch(8, 10) == 7
    assert last_epoch(1, 10) == 9
