import pytest

from tests.sft.showing import saved


@pytest.fixture
def file(tmp_path):
    return lambda *rows: saved(tmp_path / "shown.jsonl", rows)
