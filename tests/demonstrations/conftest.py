import pytest

from tests.demonstrations.showing import saved


@pytest.fixture
def file(tmp_path):
    return lambda *rows: saved(tmp_path / "shown.jsonl", rows)
