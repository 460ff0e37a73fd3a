"""A file, a dict, an object and the command line describe the same run."""

import pytest
import yaml

import cero
from cero.cli.main import train_main
from cero.config import Config, load_config
from cero.config.learner import ModelConfig, ReuseConfig
from cero.config.loading import as_overrides
from cero.config.section import merged
from cero.errors import UserError
from tests.commands import rows

ROWS = [{"prompt": f"What is {n} + 5?", "answer": str(n + 5)} for n in range(8)]
WORKED = [{"prompt": f"What is {n} + 7?", "completion": str(n + 7)} for n in range(8)]
BASE = {"output_dir": "unused", "model": {"path": "builtin:tiny"}}
CHANGES = {
    "reuse": {"reuse": {"auto": True}},
    "learned": {"allocator": {"name": "cero_learned"}},
    "lora": {"lora": {"rank": 2}},
    "game": {"environment": {"factory": "games:Game"}},
    "agent": {"environment": {"agent": "agents:run"}},
    "sft alone": {"sft": {"data": "chats.jsonl"}},
}


@pytest.fixture
def started(monkeypatch):
    """The configs that reach the dry run, which is as far as the ways in differ."""
    configs = []
    monkeypatch.setattr(
        "cero.training.preflight.dry_run.print_dry_run", lambda config, *_, **__: configs.append(config)
    )
    return configs


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_every_way_in_gives_the_same_config(change, started, tmp_path):
    whole, bare = tmp_path / "whole.yaml", tmp_path / "bare.yaml"
    whole.write_text(yaml.safe_dump(merged(BASE, change)))
    bare.write_text(yaml.safe_dump(BASE))
    for config in (whole, merged(BASE, change), Config(**merged(BASE, change)), load_config(whole)):
        cero.train(config, dry_run=True)
    for config in (bare, BASE, Config(**BASE), load_config(bare)):
        cero.train(config, overrides=change, dry_run=True)
    train_main(["--config", str(bare), *as_overrides(change), "--dry-run"])
    assert started == [load_config(whole)] * 9


def test_an_object_made_of_sections_gets_the_defaults_that_follow_from_them(started):
    config = Config(output_dir="unused", model=ModelConfig(path="builtin:tiny"), reuse=ReuseConfig(auto=True))
    assert (config.reuse.updates, config.loss.baseline) == (4, "posterior")
    cero.train(Config(**BASE).model_copy(update={"reuse": ReuseConfig(auto=True)}), dry_run=True)
    assert started == [config]


def test_an_override_takes_a_setting_back_together_with_its_defaults(started):
    cero.train(load_config("maze_reuse.yaml"), overrides={"reuse.auto": False}, dry_run=True)
    assert started == [load_config("maze_reuse.yaml", ["reuse.auto=false"])]
    assert (started[0].reuse.updates, started[0].loss.baseline) == (0, "group")


def test_a_mistake_in_the_config_is_refused_before_any_rows_are_saved(tmp_path):
    with pytest.raises(UserError, match="unknown config key"):
        cero.train(BASE, data=ROWS, overrides={"output_dir": tmp_path / "run", "optimiser.lr": 1})
    assert not (tmp_path / "run").exists()


@pytest.mark.engines
def test_rows_from_python_get_sft_and_then_rl(tmp_path, capfd):
    config = BASE | {
        "output_dir": str(tmp_path),
        "sft": {"batch_examples": 4, "held_out": 0},
        "allocator": {"name": "uniform", "epochs": 1},
        "rollout": {"engine": "transformers", "max_new_tokens": 6},
        "trainer": {"batch_rollouts": 32},
    }
    arguments = {"data": ROWS, "sft_data": WORKED, "reward": lambda response: len(response) % 2}
    assert cero.train(config, **arguments, dry_run=True).summary == {}
    assert "Budget: 64 rollouts" in capfd.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["inputs"]
    summary = cero.train(config, **arguments).summary
    assert (summary["sft_steps"], summary["rollouts_used"], len(rows(tmp_path))) == (2, 64, 2)


def test_a_dict_takes_what_an_override_takes(started, tmp_path):
    values = {"output_dir": tmp_path, "eval": {"sets": "aime24"}, "lora": {"rank": 2, "targets": {"q_proj"}}}
    cero.train({"extends": "tiny.yaml", **values}, dry_run=True)
    cero.train("tiny.yaml", overrides=values, dry_run=True)
    assert started[0] == started[1] and started[0].eval.sets == ["aime24"]


def test_a_teacher_is_never_skipped_for_want_of_prompts(tmp_path):
    values = BASE | {"output_dir": tmp_path, "teacher": {"path": "builtin:tiny"}}
    with pytest.raises(UserError, match="no prompts to teach on"):
        cero.train(values, sft_data=WORKED, dry_run=True)
