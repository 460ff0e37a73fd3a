import re

import pytest

from cero.config.loading import config_keys
from scripts.config_reference import MARK, PAGE, tables
from tests.commands import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_config_reference_is_the_schemas():
    assert PAGE.read_text().partition(MARK)[2] == tables(), "run python -m scripts.config_reference"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_config_keys_exist(page):
    text, keys = page.read_text(), {key for key, _ in config_keys()}
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    sections = {key.rpartition(".")[0] for key in keys} - {""}
    named = re.findall(rf"[` ]((?:{'|'.join(sections)})\.[a-z_.]+)[`=]", text)
    assert [
        key for key in named if key not in keys | sections and not key.endswith((".jsonl", ".npz", ".py"))
    ] == []
