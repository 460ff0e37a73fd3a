import pytest

from benchmarks.pretrained import plan
from benchmarks.pretrained.ledger import PUBLISHED, Point, read_ledger, record
from benchmarks.pretrained.plan import Trial
from benchmarks.pretrained.results import Arm, arms_of, common_accuracy
from benchmarks.pretrained.search import best_rate
from benchmarks.pretrained.tables import savings_table, seeds_table
from benchmarks.pretrained.tasks import ROWS, split
from cero.config import load_config
from tests.commands import ROOT

TRIAL = Trial("ends", plan.GRPO, 1e-5, 0)


def curve(*accuracies, every=100):
    return [Point(every * n, accuracy, accuracy, 10 * n, 0) for n, accuracy in enumerate(accuracies)]


@pytest.mark.parametrize("task", ROWS)
def test_no_held_out_prompt_is_trained_on_or_shown_as_an_example(task):
    train, held_out = ({row["prompt"] for row in rows} for rows in split(task))
    example = load_config(Trial(task, plan.GRPO, 1e-5, 0).config).data.example
    assert len(held_out) >= 99 and not held_out & {*train, *example}


def test_rollouts_are_read_where_the_mean_curve_first_reaches_the_accuracy():
    slow = Arm(TRIAL, [curve(0, 10, 70, 30, 70), curve(0, 30, 50, 50, 70)])
    quick = Arm(TRIAL, [curve(0, 50, every=40)])
    assert common_accuracy(slow, quick) == 50
    assert [arm.on_reaching(50, "rollouts") for arm in (slow, quick)] == [175, 40]


def test_the_search_goes_on_until_both_neighbours_are_worse_and_uses_no_reported_seed():
    def run(trial):
        assert trial.seed not in plan.SEEDS and trial.method == plan.GRPO
        return curve({5e-6: 10, 1e-5: 20, 2e-5: 30, 4e-5: 40, 8e-5: 5}[trial.lr])

    assert best_rate("ends", run) == 4e-5


def test_the_ledger_gives_back_what_it_took(tmp_path):
    record(tmp_path / "ledger.csv", TRIAL, curve(1.5, 20.0))
    assert read_ledger(tmp_path / "ledger.csv") == {TRIAL: curve(1.5, 20.0)}


def test_the_published_tables_follow_from_the_published_runs():
    by_task = {task: arms_of(task, read_ledger(PUBLISHED).__getitem__) for task in plan.SCHEDULES}
    page = (ROOT / "docs/study.md").read_text()
    assert savings_table(by_task) in page and seeds_table(by_task) in page
