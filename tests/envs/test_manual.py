import re

import pytest
import yaml

from cero.config.loading import build_config
from tests.commands import ROOT, rows

PAGE = (ROOT / "docs/guides/tools.md").read_text()


@pytest.mark.engines
@pytest.mark.parametrize(
    "example", re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), ids=["tools", "game"]
)
def test_the_examples_run_as_typed(example, world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    [folder] = (tmp_path / "runs").iterdir()
    [step] = rows(folder)
    assert step["environment_failures"] == 0 and (step["turns_mean"] > 1) == ("environment=" in example)


@pytest.mark.parametrize("text", re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL), ids=["tools", "servers"])
def test_the_config_is_valid(text):
    config = build_config(yaml.safe_load(text), ["output_dir=unused", "model.path=unused"])
    assert config.environment.tools[2].per_episode
