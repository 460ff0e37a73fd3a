"""The examples of the guides to a task of one's own and to SFT."""

import re
import runpy
from pathlib import Path

import pytest

import cero
from cero.config import load_config
from tests.commands import ROOT, rows, summary


def blocks(guide, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/guides" / guide).read_text(), re.DOTALL)


@pytest.fixture
def sql_task(tmp_path, monkeypatch):
    """The guide's files, each named by its first line. The tiny model stands in for the one to download."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for text in blocks("own-task.md", "python")[:2] + blocks("own-task.md", "yaml"):
        name = text.partition("\n")[0].removeprefix("# ")
        Path(name).write_text(re.sub(r"HuggingFaceTB/[\w-]+", '"builtin:tiny"', text))
    return runpy.run_path("make_data.py")["rows"]


def test_the_sql_reward_pays_only_for_the_right_rows(sql_task):
    same_rows, row = runpy.run_path("sql_reward.py")["same_rows"], sql_task[0]
    wrong = [
        "No query.",
        "SELECT name FROM items",
        "SELECT name FROM nowhere",
        "SELECT count(*) FROM items a, items b, items c, items d, items e",
    ]
    responses = [f"```sql\n{row['answer']};\n```", *wrong]
    assert [same_rows(response, row["answer"], row["setup"]) for response in responses] == [1, 0, 0, 0, 0]


@pytest.mark.engines
def test_the_sql_task_trains_and_its_model_answers(sql_task, world):
    cero.train("sql.yaml", overrides=["allocator.budget=32"])
    for example in blocks("own-task.md", "python")[2:]:
        exec(example, {})
    assert (len(rows(Path("runs/sql"))), len(rows(Path("runs/sql_python")))) == (1, 16)


@pytest.mark.engines
def test_the_sft_example_runs_as_typed(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [example] = blocks("sft-and-distillation.md", "python")
    exec(example, {})
    done = summary(tmp_path / "runs/sft")
    assert done["sft_steps"] == 2 and done["rollouts_used"] == 0


def test_the_distillation_config_is_valid(tmp_path):
    [text] = blocks("sft-and-distillation.md", "yaml")
    (tmp_path / "distil.yaml").write_text(text)
    assert load_config(tmp_path / "distil.yaml", []).teacher.share == 0.25
