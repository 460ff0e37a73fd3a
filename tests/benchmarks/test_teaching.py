from pathlib import Path

from benchmarks.teaching import plan
from benchmarks.teaching.table import PUBLISHED, read_ledger, table
from cero.config import load_config


def test_the_manuals_table_is_what_the_published_runs_give():
    assert "\n".join(table(read_ledger(PUBLISHED).__getitem__)) in PUBLISHED.with_name("study.md").read_text()


def test_the_shipped_config_is_the_row_that_the_manual_says():
    runs = read_ledger(PUBLISHED)
    trial = plan.tuned("maze", plan.HALF_RATE, plan.PASSES[0], lambda each: runs[each][0])
    measured = trial.load(Path("any"), Path("unused"))
    same = ["teacher.path=any", "rollout.engine=transformers", f"output_dir={measured.output_dir}"]
    assert load_config("maze_teacher.yaml", same) == measured
