import re

import pytest

from cero.config.foreign_keys import EQUIVALENTS
from cero.config.loading import config_keys, load_config
from scripts.config_reference import MARK, MIGRATING, PAGE, foreign_table, tables
from tests.commands import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_config_reference_is_the_schemas():
    assert PAGE.read_text().partition(MARK)[2] == tables(), "run python -m scripts.config_reference"
    assert MIGRATING.read_text().partition(MARK)[2] == foreign_table()


def test_other_trainers_keys_lead_to_keys_that_exist():
    assert {own for own, *_ in EQUIVALENTS} <= {key for key, _ in config_keys()}


def test_the_readmes_training_commands_never_put_two_different_runs_in_one_folder():
    commands = re.findall(r"--config (\S+\.yaml)((?: [a-z_.]+=\S+)*)", PAGES[0].read_text())
    runs = {}
    for name, overrides in commands:
        config = load_config(name, overrides.strip("`").split())
        assert runs.setdefault(config.output_dir, config) == config
    assert len(runs) >= 3


def test_the_walkthrough_quotes_its_example():
    example = (ROOT / "examples/own_task.py").read_text()
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/reference/api.md").read_text(), re.DOTALL)
    assert [line for block in blocks[:3] for line in block.splitlines() if line.strip() not in example] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_config_keys_exist(page):
    text, keys = page.read_text(), {key for key, _ in config_keys()}
    text = text.partition(MARK)[0] if page == MIGRATING else text  # its table names other trainers' keys
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    sections = {key.rpartition(".")[0] for key in keys} - {""}
    named = re.findall(rf"[` ]((?:{'|'.join(sections)})\.[a-z_.]+)[`=]", text)
    assert [
        key for key in named if key not in keys | sections and not key.endswith((".jsonl", ".npz", ".py"))
    ] == []
