"""What a run records of its overlap. Release 2aba3f3 wrote `released_reading`: never regenerate it."""

import json
import shutil
from pathlib import Path

import datasets
import pytest

from cero.config import load_config
from cero.errors import UserError
from cero.runs.folder import IDENTITY, STORED_PROMPTS
from tests.setups import started

HERE = Path(__file__).parent
NEW = ["output_dir=new", "data.train=rows.jsonl", "eval.sets=[clean.jsonl]", "sft.data=shown.jsonl"]


def write(name, numbers, column="answer"):
    rows = ({"problem": f"{n} + 3?", column: str(n + 3)} for n in numbers)
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture(autouse=True)
def begun(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "released_reading", tmp_path / "fixture"))
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    shutil.copytree(HERE / "format_1/model", "model")
    shape = json.loads(Path("model/config.json").read_text())
    Path("model/config.json").write_text(json.dumps(shape | {"max_position_embeddings": 256}))
    write("rows.jsonl", range(6))
    write("clean.jsonl", [0, 1, 20, 21])
    write("shown.jsonl", [1, 20, 20, 30, 31], "solution")
    # No worker need start for these golds.
    monkeypatch.setattr("cero.reward.Grader.usable_golds", lambda _, golds: [True] * len(golds))
    monkeypatch.setattr("cero.reward.Grader.near_misses", lambda *_: {})


def start(*overrides, run="folder"):
    """What a start does with its data, without the engines."""
    return started(load_config(f"{run}.yaml", overrides), {"<python>:score": lambda response: 0})


def counts(problems, matched, dropped, kept):
    return {"problems": problems, "matched": matched, "dropped": dropped, "kept": kept}


def test_overlap_is_dropped_and_stays_on_record():
    for damage in (False, False, True):
        if damage:
            Path("new", STORED_PROMPTS).unlink()
        prepared = start(*NEW)
        assert prepared.identity["eval_overlap"] == {"clean": counts(4, 3, 5, 0)}
        assert (len(prepared.setup.data.train), len(prepared.sft.train)) == (4, 2)


def test_overlap_that_is_asked_for_is_recorded_as_kept():
    for overrides in (["data.drop_eval_overlap=false"], []):
        assert start(*NEW, *overrides).identity["eval_overlap"] == {"clean": counts(4, 3, 0, 5)}


def test_a_begun_run_keeps_its_data_under_other_evaluation_sets():
    facts = start(*NEW).identity["facts"]
    write("later.jsonl", [0, 5, 30, 40])
    identity = start(*NEW, "eval.sets=[later.jsonl]").identity
    assert identity["facts"] == facts and identity["eval_overlap"] == {"later": counts(4, 3, 1, 2)}
    assert start(*NEW, "eval.sets=[]").identity["eval_overlap"] == {}
    assert start(*NEW).identity["eval_overlap"] == {"clean": counts(4, 3, 5, 0)}


def test_a_task_does_not_train_on_what_another_is_evaluated_on():
    write("more.jsonl", [1, 21, 40, 41])
    write("own.jsonl", [1, 50])
    tasks = [
        *("tasks.a.data.train=rows.jsonl", "tasks.a.eval.sets=[clean.jsonl]"),
        *("tasks.b.data.train=more.jsonl", "tasks.b.eval.sets=[own.jsonl]"),
    ]
    for damage in (False, False, True):
        if damage:
            Path("tasks", STORED_PROMPTS).unlink()
        prepared = start("output_dir=tasks", *tasks, run="base")
        assert [prompt.problem.gold for prompt in prepared.setup.data.train] == [
            "5",
            "6",
            "7",
            "8",
            "43",
            "44",
        ]
        assert prepared.identity["eval_overlap"] == {
            "a/clean": counts(4, 3, 4, 0),
            "b/own": counts(2, 1, 2, 0),
        }


@pytest.mark.parametrize(("run", "overlap"), [("folder", counts(2, 2, 0, 3)), ("own", counts(3, 2, 0, 2))])
@pytest.mark.parametrize(
    "overrides", [[], ["data.lost_backslashes=restore"]]
)  # as the shipped configs now have it
def test_a_run_of_the_last_release_keeps_its_prompts_and_examples(monkeypatch, run, overlap, overrides):
    facts = json.loads(Path(run, IDENTITY).read_text())["facts"]
    with pytest.raises(UserError, match=r"`max_dropped`|`lost_backslashes`"):
        start("output_dir=new", run=run)
    monkeypatch.delattr("cero.data.prepare._select_training")  # its prompts are the stored ones
    for _ in ("migrated", "again"):
        prepared = start(*overrides, run=run)
        assert prepared.identity["facts"] == facts and prepared.identity["eval_overlap"] == {"test": overlap}
        assert "boxed" in prepared.setup.data.evals["test"][0].messages[-1].content
