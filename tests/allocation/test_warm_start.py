import logging

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.errors import UserError
from tests.allocation.driving import make


def write_run(folder, **columns):
    pq.write_table(pa.table(columns), folder / "prompts.parquet")
    return str(folder)


def test_an_earlier_run_is_matched_by_id_capped_and_filled_in_by_pass_rates(tmp_path, caplog):
    run = write_run(tmp_path, id=["gone", "p2", "p0"], posterior_a=[9, 41, 3], posterior_b=[9, 121, 5])
    with caplog.at_level(logging.INFO, "cero"):
        allocator = make(4, warm_start=run, pass_rates=[1.0, 0.5, 1.0, None])
    assert allocator.posterior_a.tolist() == [3, 9, 5, 1]
    assert allocator.posterior_b.tolist() == [5, 9, 13, 1]
    assert "2 of 4 prompts matched" in caplog.text
    assert "3 of 4 prompts have a pass rate" in caplog.text


def test_pass_rates_count_as_the_set_number_of_rollouts():
    allocator = make(1, pass_rates=[0.25], warm_start_rollouts=4, prior=(2, 2))
    assert (allocator.posterior_a[0], allocator.posterior_b[0]) == (3, 5)


@pytest.mark.parametrize("name", ["cero", "cero_rounds"])
def test_the_first_plan_is_not_blind(name):
    rates = np.tile([0.0, 0.5, 1.0, 0.4], 100)
    plan = make(400, name=name, batch=512, pass_rates=rates.tolist()).plan(512)
    assert (plan.prompts % 2 == 1).mean() > 0.9


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": ["x"], "posterior_a": [1], "posterior_b": [1]}, "none of the 2 training prompts"),
        ({"id": ["p0"], "posterior_a": [1]}, "no column posterior_b"),
        ({"text": ["p0"]}, "no column id"),
        ({"id": ["p0"], "posterior_a": [None], "posterior_b": [1]}, "not a positive number"),
        ({"id": ["p0"], "posterior_a": ["many"], "posterior_b": [1]}, "cannot read"),
    ],
)
def test_a_wrong_table_is_explained(tmp_path, columns, message):
    with pytest.raises(UserError, match=message):
        make(2, warm_start=write_run(tmp_path, **columns))


def test_a_missing_or_damaged_file_is_explained(tmp_path):
    with pytest.raises(UserError, match="there is no file"):
        make(2, warm_start=str(tmp_path))
    (tmp_path / "prompts.parquet").write_text("id\np0\n")
    with pytest.raises(UserError, match="cannot read"):
        make(2, warm_start=str(tmp_path / "prompts.parquet"))


@pytest.mark.parametrize(
    ("rates", "message"),
    [([0.5, 75], "'p1' has a pass rate of 75"), ([None, None], "no prompt has"), ([0.5], "one for each")],
)
def test_wrong_pass_rates_are_explained(rates, message):
    with pytest.raises(UserError, match=message):
        make(2, pass_rates=rates)
