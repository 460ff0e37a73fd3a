import functools

import pytest

from cero.images.store import ImageStore, using
from tests.vision.seers import save_seer


@pytest.fixture(scope="session")
def seer(tmp_path_factory):
    return functools.cache(
        lambda kind="idefics3", seed=0: save_seer(kind, tmp_path_factory.mktemp(kind), seed)
    )


@pytest.fixture
def store(tmp_path):
    with using(ImageStore(tmp_path / "store", 768 * 768)) as opened:
        yield opened
