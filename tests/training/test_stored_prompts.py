"""The third release wrote `third_reading` on 30 November 2026, which its template shows. Never regenerate it."""

import json
import shutil
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.config import load_config
from cero.errors import UserError
from cero.runs.folder import STORED_PROMPTS
from cero.training.start import train
from tests.setups import started

HERE = Path(__file__).parent
NEW = ["output_dir=new", "data.train=rows.jsonl"]
PLAIN_CALLS = "environment.calls=plain"  # some rows have calls, which the template cannot write
ROWS = '{"problem": "1 + 1?", "answer": 2, "hard": false}\n{"problem": "2 + 2?", "answer": 4, "hard": true}\n'


class Game:
    def reset(self, seed):
        return "Guess.", {}

    def step(self, text) -> tuple:
        return "No.", 0.0, True, False, {}


def score(response):
    return 0


@pytest.fixture(autouse=True)
def begun(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "third_reading", tmp_path / "fixture"))
    monkeypatch.syspath_prepend(Path.cwd())
    shutil.copytree(HERE / "format_1/model", "model")
    shutil.copy("dated.jinja", "model/chat_template.jinja")
    edit("model/config.json", '"max_position_embeddings": 64', '"max_position_embeddings": 256')
    Path("rows.jsonl").write_text(ROWS)
    for run in ("maths", "own"):
        shutil.copy(f"{run}/config.yaml", f"{run}.yaml")  # a run rewrites its own
    # No worker need start for these golds.
    monkeypatch.setattr("cero.reward.Grader.usable_golds", lambda _, golds: [True] * len(golds))
    monkeypatch.setattr("cero.reward.Grader.near_misses", lambda *_: {})


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def start(*overrides, run="maths"):
    """What a start does with its prompts, without the engines."""
    return started(load_config(f"{run}.yaml", overrides), {"<python>:score": score}).setup


def read_no_more(monkeypatch):
    for reader in ("cero.data.prepare.read_entries", "cero.runs.migration.prompts.read_entries"):
        monkeypatch.delattr(reader)


@pytest.mark.parametrize("kind", ["file", "folder", "sources", "built in", "environment"])
def test_a_run_goes_on_without_reading_its_data(monkeypatch, kind):
    datasets.Dataset.from_list(list(map(json.loads, ROWS.splitlines()))).save_to_disk("saved")
    overrides = {
        "file": [],
        "folder": ["data.train=saved"],
        "sources": ["data.train=[rows.jsonl, 'maths.jsonl?ignore_columns=image+tools']", PLAIN_CALLS],
        "built in": ["data.train=arithmetic"],
        "environment": [
            "data.train=builtin:seeds",
            "data.max_prompts=3",
            f"environment.factory={__name__}:Game",
            "reward.functions=[environment]",
        ],
    }[kind]
    first = start(*NEW, *overrides).data.train
    read_no_more(monkeypatch)
    shutil.move("rows.jsonl", "moved.jsonl")
    moved = [each.replace("[rows.", "[rows=moved.") for each in overrides] or ["data.train=moved.jsonl"]
    assert start(*NEW, *moved, "optimizer.lr=0.5").data.train == first


def test_every_kind_of_cell_comes_back(monkeypatch):
    cells = {"when": datetime(2020, 1, 2, tzinfo=UTC), "days": [date(2020, 1, 2)], "price": Decimal("1.50")}
    table = pa.Table.from_pylist([{"prompt": "Go.", "raw": b"\xff", "answer": {"of": [0.1, None]}, **cells}])
    pairs = pa.array([[(1, "a")]], pa.map_(pa.int64(), pa.string()))
    pq.write_table(table.append_column("pairs", pairs), "rows.parquet")
    overrides = ["output_dir=new", "data.train=rows.parquet", "reward.functions=[<python>:score]"]
    first = start(*overrides).data.train
    read_no_more(monkeypatch)
    assert repr(start(*overrides).data.train) == repr(first)


@pytest.mark.parametrize(
    "change",
    [
        ("rows.jsonl", '"answer": 4', '"answer": "four"'),
        ("rows.jsonl", "true}\n", 'true}\n{"problem": "New?", "answer": "yes"}\n'),
        ("model/chat_template.jinja", "Today is", "It is"),
        ("model/tokenizer.json", '"normalizer": null', '"normalizer": {"type": "NFKC"}'),
        "data.date=2025-03-01",
        "data.system_prompt=Be kind.",
        "data.max_prompts=1",
        "reward.answer_format=tags",
    ],
    ids=str,
)
def test_a_change_of_the_users_is_refused(change):
    edit("rows.jsonl", "1 + 1?", "1²?")
    first = start(*NEW).data.train
    if isinstance(change, tuple):
        edit(*change)
    with pytest.raises(UserError, match="the training data"):
        start(*NEW, *([change] if isinstance(change, str) else []))
    assert isinstance(change, tuple) or start(*NEW).data.train == first


def test_a_harmless_change_or_a_damaged_copy_is_stored_anew(monkeypatch):
    first = start(*NEW).data.train
    edit("rows.jsonl", "hard", "tricky")
    assert start(*NEW).data.train == first
    content = Path("new", STORED_PROMPTS).read_bytes()
    Path("new", STORED_PROMPTS).write_bytes(
        content[:100] + bytes(byte ^ 1 for byte in content[100:110]) + content[110:]
    )
    assert start(*NEW).data.train == first
    read_no_more(monkeypatch)
    assert start(*NEW).data.train == first


def test_a_run_that_stored_no_prompts_goes_on_with_todays_tokens_and_stores_those(monkeypatch, caplog):
    before = pq.read_table("maths/prompts.parquet", columns=["id", "text", "gold"]).to_pylist()
    first = start().data.train
    assert [{name: getattr(prompt.problem, name) for name in before[0]} for prompt in first] == before
    assert caplog.text.count("its prompts now have other tokens") == 1  # its template wrote the day
    read_no_more(monkeypatch)
    assert start().data.train == first and caplog.text.count("other tokens") == 1


@pytest.mark.parametrize(
    "change",
    [("pi", "tau"), ("}]}\n", '}]}\n{"prompt": "New?", "answer": 1}\n'), "data.system_prompt=Be rude."],
)
def test_such_a_run_is_still_refused_other_data(change):
    if isinstance(change, tuple):
        edit("maths.jsonl", *change)
    with pytest.raises(UserError, match="the training data"):
        start("data.ignore_columns=image", PLAIN_CALLS, *([change] if isinstance(change, str) else []))


@pytest.mark.engines
def test_such_a_run_trains_on_and_its_reward_gets_what_it_got(world):
    for steps in (2, 3):
        assert train(load_config("own.yaml", [f"trainer.max_steps={steps}"]), world)["steps"] == steps
        assert Path("own", STORED_PROMPTS).exists()
