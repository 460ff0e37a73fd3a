"""A release of format 2 wrote these runs, with a store each for replay and reuse. Never regenerate them."""

import shutil
from pathlib import Path

import pytest
import torch

from cero.config import load_config
from cero.training.start import train
from tests.commands import rows
from tests.reference import flatten, load_plain

pytestmark = pytest.mark.engines
HERE = Path(__file__).parent


def test_its_two_stores_go_on_as_one(world, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "format_2", tmp_path / "fixture"))
    shutil.copytree(HERE / "format_1/model", "model")
    monkeypatch.syspath_prepend(HERE / "format_1")
    train(load_config("run/config.yaml"), world)
    for ours, theirs in zip(rows(Path("run")), rows(Path("unbroken")), strict=True):
        kept = [key for key in theirs if not key.endswith("seconds")]
        assert [ours[key] for key in kept] == pytest.approx([theirs[key] for key in kept], rel=1e-3, abs=1e-5)
    ours, theirs = (flatten(load_plain(f"{name}/final").parameters()) for name in ("run", "unbroken"))
    assert torch.allclose(ours, theirs, atol=1e-5)
