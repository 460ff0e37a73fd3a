"""The second release wrote these runs, from files that are read differently now. Never regenerate them."""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from cero.config import load_config
from cero.errors import UserError
from cero.training.start import train
from tests.commands import rows

pytestmark = pytest.mark.engines
HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def begun(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "second_reading", tmp_path / "fixture"))
    monkeypatch.syspath_prepend(Path.cwd())
    shutil.copytree(HERE / "format_1/model", "model")
    shape = json.loads(Path("model/config.json").read_text())
    Path("model/config.json").write_text(json.dumps(shape | {"max_position_embeddings": 256}))


def recorded(run):
    prompts = pq.read_table(f"{run}/prompts.parquet", columns=["id", "text", "gold"]).to_pylist()
    return prompts, json.loads(Path(run, "run.json").read_text())["facts"]


def go_on(world, run, *overrides, steps=2):
    config = load_config(
        f"{run}/config.yaml", [f"trainer.max_steps={steps}", "reward.score_truncated=true", *overrides]
    )
    return train(config, world)["steps"]


@pytest.mark.parametrize("run", ["maths", "games"])
def test_a_run_keeps_its_prompts_ids_and_golds(world, run):
    before = recorded(run)
    assert [go_on(world, run, steps=steps) for steps in (2, 3)] == [2, 3]
    assert recorded(run) == before


def test_a_run_keeps_the_rule_that_it_began_with(world, capfd):
    for name in ("maths/config.yaml", "maths/run.json"):
        assert "ageing" not in Path(name).read_text()
    shutil.copy("maths/config.yaml", "command.yaml")  # the run rewrites its own
    for folder, steps in (("maths", 2), ("maths", 3), ("new", 1)):
        config = load_config("command.yaml", [f"trainer.max_steps={steps}", f"output_dir={folder}"])
        assert (config.allocator.name, config.allocator.ageing) == ("cero", True)
        assert train(config, world)["steps"] == steps
        assert ("evidence_kept" in rows(Path(folder))[-1]) == (folder == "new")
    assert capfd.readouterr().err.count("began with allocator.ageing=false") == 2


def test_a_new_run_reads_anew_and_outlives_the_next_change(world, monkeypatch):
    go_on(world, "maths", "output_dir=new", steps=1)
    before = recorded("new")
    assert [prompt["gold"] for prompt in before[0]] == ["42", "9", r"\{x \mid x > 4\}", "A, C", "B"]
    monkeypatch.setattr("cero.data.rows.RowReader.gold", lambda *_: "read otherwise")
    assert go_on(world, "new") == 2 and recorded("new") == before


@pytest.mark.parametrize(
    ("run", "old", "new"),
    [
        ("maths", "42", "43"),
        ("maths", "times", "plus"),
        ("maths", "42}\n", '42}\n{"question": "New?", "answer": 1}\n'),
        ("games", '"secret": 3', '"secret": 4'),
        ("games", "Play.", "Win."),
    ],
)
def test_changed_data_is_still_refused(world, run, old, new):
    path = Path(f"{run}.jsonl")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(UserError, match="the training data"):
        go_on(world, run)
