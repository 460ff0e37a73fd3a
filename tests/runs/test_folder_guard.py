"""Which folders a run may write in."""

import json
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.errors import UserError
from cero.runs.folder import STORED_PROMPTS, RunFolder, json_lines
from cero.runs.identity import check_folder, lock_folder

RELEASED = Path(__file__).parents[1] / "training"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_refused_and_untouched(path, message):
    before = contents(path)
    with pytest.raises(UserError, match=message):
        check_folder(RunFolder(path))
    with pytest.raises(UserError, match=message), lock_folder(RunFolder(path)):
        pass
    assert contents(path) == before


@pytest.mark.parametrize(
    "text", ["", "notes", "null", "[]", "{}", '{"format": 1, "id": "a", "facts": {}, "config": {"lr": 1}}']
)
def test_only_a_run_json_of_ceros_makes_a_run_folder(tmp_path, text):
    (tmp_path / "run.json").write_text(text)
    (tmp_path / "metrics.jsonl").write_text("mine")
    assert_refused_and_untouched(tmp_path, "not written by CERO")


@pytest.mark.parametrize(
    "name",
    [
        STORED_PROMPTS,
        "logs/rank0.log",
        "run.json.partial",
        "config.yaml.partial",
        "tensorboard/events.out.tfevents.1.host.cero",
    ],
)
def test_every_name_that_a_run_writes_is_guarded(tmp_path, name):
    RunFolder(tmp_path).write(name, "mine")
    assert_refused_and_untouched(tmp_path, f"would overwrite its {name}")


def test_a_dangling_link_is_the_users_too(tmp_path):
    (tmp_path / "metrics.jsonl").symlink_to(tmp_path / "away")
    assert_refused_and_untouched(tmp_path, "would overwrite its metrics")


def test_other_files_and_those_of_a_start_that_died_early_are_no_obstacle(tmp_path):
    folder = RunFolder(tmp_path)
    for name in (
        "logs/mine.log",
        "inputs/mine.jsonl",
        "report.html",
        "tensorboard/events.out.tfevents.1.host",
    ):
        folder.write(name, "mine")
    with lock_folder(folder):
        for name in (STORED_PROMPTS, "logs/rank0.log", "run.json.partial"):
            folder.write(name, "")
    before = contents(tmp_path)
    with lock_folder(folder):
        assert contents(tmp_path) == before


@pytest.fixture
def released_run(tmp_path):
    """An earlier release wrote it, and was stopped at step 3."""
    return shutil.copytree(RELEASED / "format_2/run", tmp_path / "run")


@pytest.mark.parametrize("cause", ["is missing", "holds no checkpoint", "which is not there"])
def test_a_released_run_whose_checkpoints_are_away_is_refused(released_run, tmp_path, cause):
    shutil.rmtree(released_run / "checkpoints")
    if cause == "holds no checkpoint":
        (released_run / "checkpoints").mkdir()
    if cause == "which is not there":
        (released_run / "checkpoints").symlink_to(tmp_path / "disk")
    assert_refused_and_untouched(released_run, f"{cause}. Mount its disk")


@pytest.fixture
def never_saved(released_run):
    shutil.rmtree(released_run / "checkpoints")
    pq.write_table(pa.table({"rollouts": [0, 0]}), released_run / "prompts.parquet")
    for name in ("eval.jsonl", "samples.jsonl"):
        (released_run / name).write_text("")
    return RunFolder(released_run)


@pytest.mark.parametrize(
    "traces",
    [
        {"final/config.json": "{}"},
        {"sft.jsonl": json_lines([{"sft_step": 5}])},
        {"sft.jsonl": json_lines([{"sft_step": 2}]), "samples.jsonl": json_lines([{"step": 1}])},
        {"logs/rank0.log": "Stopped by a signal, and saved at update 2 of the imitation."},
    ],
    ids=["extended", "in SFT", "after SFT", "stopped in SFT"],
)
def test_a_released_run_shows_in_other_ways_that_it_had_checkpoints(never_saved, traces):
    never_saved.write("sft.jsonl", json_lines([{"sft_step": 4}]))  # it saves every 4
    check_folder(never_saved)
    for name, text in traces.items():
        never_saved.write(name, text)
    assert_refused_and_untouched(never_saved.path, "cannot go on")


def test_a_copy_that_shares_the_originals_checkpoints_is_refused(released_run, tmp_path):
    identity = json.loads((released_run / "run.json").read_text())
    identity["config"]["output_dir"] = str(released_run)
    (released_run / "run.json").write_text(json.dumps(identity))
    (released_run / "checkpoints").rename(tmp_path / "disk")
    (released_run / "checkpoints").symlink_to(tmp_path / "disk")
    copy = shutil.copytree(released_run, tmp_path / "copy", symlinks=True)
    check_folder(RunFolder(released_run))
    assert_refused_and_untouched(copy, "shares checkpoints")
