from scripts.frameworks.cases import table
from tests.commands import ROOT


def test_the_guide_lists_the_frameworks_that_agents_test_trains():
    page = (ROOT / "docs/guides/agents.md").read_text()
    assert f"\n\n{table()}\n" in page, "paste in the table that `make agents-test` prints"
