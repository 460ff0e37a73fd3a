import re

import pytest
import yaml

from cero.config import load_config
from cero.config.loading import build_config
from cero.training.preflight.dry_run import dry_run
from tests.agents.scripted import table
from tests.commands import ROOT, rows

PAGE = (ROOT / "docs/guides/agents.md").read_text()


@pytest.mark.engines
@pytest.mark.parametrize(
    "example", re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), ids=["function", "command"]
)
def test_the_examples_run_as_typed(example, world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    [folder] = (tmp_path / "runs").iterdir()
    [step] = rows(folder)
    assert (step["environment_failures"], step["unscored_ratio"], step["traces_mean"]) == (0, 0, 1)
    assert step["model_calls_mean"] == (1 if "command" in example else 2) and step["logprob_gap"] < 1e-4


@pytest.mark.parametrize("text", re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL))
def test_the_configs_are_valid(text):
    config = build_config(yaml.safe_load(text), ["output_dir=unused", "model.path=unused"])
    assert config.environment.agent.command


def test_the_shipped_agent_uses_its_calculator_in_one_trace():
    def words(context):
        return "The answer is 3." if "user\n3<|im_end|>" in context else "calc(product='1*3')"

    with table("examples.agent:solve", words, "environment.calls=plain") as played:
        rollout, verdict = played.play()
    assert verdict.success and (rollout.episode.model_calls, rollout.breaks) == (2, ())


def test_the_shipped_config_passes_a_dry_run(tmp_path):
    config = load_config(ROOT / "examples/agent.yaml", [f"output_dir={tmp_path}", "model.path=builtin:tiny"])
    assert "calc(product): Multiplies whole numbers." in "\n".join(dry_run(config, None))
