"""A release of format 3 wrote these runs, with SFT, a teacher, tools and an agent. Never regenerate them."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from cero.config import load_config
from cero.runs.folder import FORMAT_VERSION, IDENTITY, STORED_SFT, STORED_TOOLS
from cero.training.start import train
from tests.commands import rows
from tests.reference import flatten, load_plain
from tests.setups import started

HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def fixture(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "format_3", tmp_path / "fixture"))
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "shop", raising=False)
    shutil.copytree(HERE / "format_1/model", "model")
    shape = json.loads(Path("model/config.json").read_text())
    Path("model/config.json").write_text(json.dumps(shape | {"max_position_embeddings": 256}))
    shutil.copytree("model", "teacher")
    weights = {name: 1.25 * weight for name, weight in load_file("model/model.safetensors").items()}
    save_file(weights, "teacher/model.safetensors", {"format": "pt"})


@pytest.mark.engines
@pytest.mark.parametrize("run", ["in_sft", "under_teacher"])
def test_it_ends_as_the_run_that_was_never_stopped(world, run):
    train(load_config("stages.yaml", [f"output_dir={run}"]), world)
    # Later steps are under reuse's rule, which has changed. The third's rollouts still show the same weights.
    ours, theirs = rows(Path(run)), rows(Path("unbroken"))
    for step, keys in enumerate([theirs[0], theirs[1], ["reward_mean", "response_tokens_mean"]]):
        expected = {key: theirs[step][key] for key in keys if not key.endswith("seconds")}
        assert {key: ours[step][key] for key in expected} == pytest.approx(expected, rel=1e-3, abs=1e-5)
    train(load_config("stages.yaml", ["output_dir=today"]), world)
    ours, theirs = (flatten(load_plain(f"{name}/final").parameters()) for name in (run, "today"))
    assert torch.allclose(ours, theirs, atol=1e-5)
    assert json.loads(Path(run, IDENTITY).read_text())["format"] == FORMAT_VERSION


def test_once_it_has_gone_on_its_examples_and_tools_are_stored(monkeypatch):
    config = load_config("stages.yaml", ["output_dir=in_sft"])
    first = started(config)
    assert Path("in_sft", STORED_SFT).exists() and Path("in_sft", STORED_TOOLS).exists()
    monkeypatch.delattr("cero.training.preparation.read_sft_data")
    again = started(config)
    assert repr((again.sft.train, again.sft.held_out)) == repr((first.sft.train, first.sft.held_out))


def test_examples_that_it_misread_go_on_as_they_are_read_today(caplog):
    config = load_config(
        "stages.yaml", ["output_dir=misread", "sft.data=masked.jsonl", "trainer.max_steps=0"]
    )
    for _ in ("migrated", "again"):
        examples = started(config).sft.train
        assert all(example.rollout.sampled_tokens <= 3 for example in examples)  # the reply, and not the call
        assert caplog.text.count("its SFT examples now have other tokens") == 1


@pytest.mark.engines
@pytest.mark.parametrize("config", ["tasks.yaml", "tasks/config.yaml"])
def test_an_agents_task_keeps_its_limit_of_turns(world, config, caplog):
    assert train(load_config(config, ["trainer.max_steps=2"]), world)["rollouts_used"] == 16
    assert load_config("tasks/config.yaml").by_task()["asking"].environment.max_turns == 256
    assert "max_turns" not in caplog.text
