import logging
import re
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from cero.allocation import Allocator, AllocatorConfig
from cero.errors import UserError
from tests.allocation.driving import finish, make, step

METHOD_PAGE = Path(__file__).parents[2] / "docs/reference/allocators.md"


def examples():
    return re.findall(r"```python\n(.*?)```", METHOD_PAGE.read_text(encoding="utf-8"), re.DOTALL)


class Constant(Allocator):
    def prepare(self, sizes):
        self.wanted = np.array(sizes)
        self.calls = 0

    def group_sizes(self):
        self.calls += 1
        return self.wanted


class Forgetful(Constant):
    def prepare(self):
        self.history = []


@pytest.fixture
def own_rules(monkeypatch):
    module = types.ModuleType("own")
    vars(module).update(Constant=Constant, Forgetful=Forgetful, Allocator=Allocator, function=len)
    monkeypatch.setitem(sys.modules, "own", module)
    return module


def test_the_documented_loop_runs_without_torch():
    check = "\nimport sys; assert allocator.spent == allocator.budget and 'torch' not in sys.modules"
    result = subprocess.run([sys.executable, "-c", examples()[0] + check], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_documented_rule_runs(own_rules):
    exec(examples()[1], vars(own_rules))
    allocator = make(10, name="own:MostInformative", options={"share": 0.3})
    assert len(finish(allocator, np.linspace(0, 1, 10))) == 10
    assert allocator.spent == 10 * 3 * 16


def test_a_greedy_rule_cannot_pass_the_budget_or_leave_a_group_of_one(own_rules):
    allocator = make(3, name="own:Constant", epochs=1, rollouts_per_prompt=5, options={"sizes": [7, 7, 7]})
    assert [plan.counts.tolist() for plan in finish(allocator, [0.5] * 3)] == [[7, 7]]


def test_a_rule_that_asks_for_nothing_ends_and_is_reported(own_rules):
    allocator = make(2, name="own:Constant", options={"sizes": [0, 0]})
    assert len(finish(allocator, [0.5] * 2)) == 10
    assert "160 of 160 rollouts (100%) unspent" in allocator.unspent_reason()


def test_a_rules_own_numbers_are_saved_and_other_state_gets_a_warning(own_rules, caplog):
    first, second = (make(2, name="own:Constant", options={"sizes": [2, 2]}) for _ in range(2))
    step(first, [0.5] * 2)
    second.load_state_dict(first.state_dict())
    assert second.calls == 1
    assert not caplog.text
    make(2, name="own:Forgetful")
    assert "will not hold the attribute 'history'" in caplog.text


@pytest.mark.parametrize("sizes", [[1, 2], [-2, 2], [17, 2], [2.5, 2], [np.nan, 2], [2], None, [True, True]])
def test_impossible_groups_are_refused(own_rules, sizes):
    with pytest.raises(UserError, match=r"own:Constant: group_sizes\(\)"):
        make(2, name="own:Constant", options={"sizes": sizes}).plan(8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "own:Absent"}, "cannot import"),
        ({"name": "own:function"}, "must be a subclass"),
        ({"name": "own:Allocator"}, "defines group_sizes"),
        ({"name": "own:Constant", "options": {"sizes": [2], "typo": 1}}, "typo"),
        ({"name": "knapsack", "pass_rates": [0.5]}, "knapsack would ignore them"),
    ],
)
def test_what_cannot_be_built_is_explained(own_rules, settings, message):
    with pytest.raises(UserError, match=message):
        make(1, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "knapsak"}, "Did you mean knapsack"),
        ({"name": "GRPO"}, "Did you mean uniform"),
        ({"rollouts_per_prompt": 17}, "above max_rollouts"),
        ({"name": "knapsack", "rollouts_per_prompt": 129}, "at most 128"),
        ({"prior": (0, 1)}, "prior"),
        ({"name": "uniform", "warm_start": "runs/a"}, "uniform would ignore it"),
        ({"group_size": 4}, "Set max_rollouts instead"),
        ({"printed": {"price_lr": 1}}, "printed is for cero_printed"),
        ({"rounds": {"count": 5}}, "rounds is for cero_rounds"),
        ({"options": {"x": 1}}, "your own allocator"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        AllocatorConfig(**settings)


def test_a_tuned_config_still_gives_its_baseline_with_a_notice(caplog):
    with caplog.at_level(logging.INFO, "cero"):
        allocator = make(1, name="uniform", eta=0.002, rollouts_per_prompt=32)
    assert allocator.plan(1).counts.tolist() == [32]
    assert caplog.messages == ["allocator.eta does not affect how uniform allocates."]
    assert AllocatorConfig(**allocator.config.model_dump(mode="json")) == allocator.config
