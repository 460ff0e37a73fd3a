import json
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file

from cero.config import load_config
from cero.errors import UserError
from cero.models.builtin import WEIGHTS, builtin_folder
from cero.models.fingerprint import fingerprint
from cero.models.names import ON_THE_HUB, PACKED
from cero.runs.saved_runs import export
from cero.training.preflight.dry_run import dry_run
from cero.training.start import train
from scripts.kill_test import differences
from tests.reference import flatten, load_plain
from tests.training.conftest import QUICK


def settings(folder, *overrides):
    return load_config("tiny.yaml", [f"output_dir={folder}", *QUICK, "eval.sets=[]", *overrides])


def nudge(folder, by):
    weights = load_file(folder / "model.safetensors")
    weights["model.norm.weight"][3] += by
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})
    return folder


def test_the_tiny_model_ships_and_is_never_trained_on_this_machine(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert fingerprint(str(builtin_folder("builtin:tiny"))) == "06ee6d8bee05dbd4"
    assert list(tmp_path.iterdir()) == []


def test_a_fingerprint_follows_the_weights_and_not_their_files(tmp_path):
    tiny = WEIGHTS / "tiny"
    load_plain(tiny).save_pretrained(tmp_path / "shards", max_shard_size="100KB")
    (tmp_path / "pickle").mkdir()
    torch.save(load_file(tiny / "model.safetensors"), tmp_path / "pickle/pytorch_model.bin")
    assert len({fingerprint(str(folder)) for folder in (tiny, tmp_path / "shards", tmp_path / "pickle")}) == 1
    assert fingerprint(str(nudge(shutil.copytree(tiny, tmp_path / "other"), 1e-6))) != fingerprint(str(tiny))


@pytest.mark.engines
@pytest.mark.parametrize("leaning", ["lora.rank=2", "loss.kl_coefficient=0.1"])
def test_a_checkpoint_refuses_another_base(world, tmp_path, leaning):
    base = shutil.copytree(WEIGHTS / "tiny", tmp_path / "base")
    train(settings(tmp_path / "run", f"model.path={base}", leaning, "trainer.max_steps=1"), world)
    nudge(base, 0.01)
    config = settings(tmp_path / "run", f"model.path={base}", leaning)
    uses = [lambda: train(config, world), lambda: list(dry_run(config, 1))]
    for use in uses + [lambda: export(tmp_path / "run", None, tmp_path / "out")] * ("lora" in leaning):
        with pytest.raises(UserError, match=r"trained from other weights.*Restore the model"):
            use()


@pytest.mark.engines
def test_a_run_begun_on_a_locally_built_copy_goes_on_with_it(world, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    local = nudge(shutil.copytree(WEIGHTS / "tiny", tmp_path / "cero/tiny-1"), 0.5)
    whole, old = tmp_path / "whole", tmp_path / "old"
    train(settings(whole, "lora.rank=2", f"model.path={local}"), world)
    train(settings(old, "lora.rank=2", f"model.path={local}", "trainer.max_steps=1"), world)
    identity = json.loads((old / "run.json").read_text()) | {"format": 2}  # as that release wrote it
    identity["config"]["model"]["path"] = "builtin:tiny"
    (old / "run.json").write_text(json.dumps(identity))
    with monkeypatch.context() as moved, pytest.raises(UserError, match="Bring cero/tiny-1"):
        moved.setenv("XDG_CACHE_HOME", str(tmp_path / "elsewhere"))
        train(settings(old, "lora.rank=2"), world)
    for limit in ("2", "null"):
        train(settings(old, "lora.rank=2", f"trainer.max_steps={limit}"), world)
    assert differences(old, whole) == []
    export(old, None, tmp_path / "out")
    assert torch.equal(
        *(flatten(load_plain(each).parameters()) for each in (tmp_path / "out", whole / "final"))
    )


@pytest.mark.engines
def test_a_run_begun_on_the_packed_smollm2_stays_on_it_under_the_demos_model(world, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    shutil.copytree(WEIGHTS / "tiny", tmp_path / "cero/smollm2-1")  # in place of the large one
    assert load_config("demo.yaml").model.path == ON_THE_HUB
    whole, old = tmp_path / "whole", tmp_path / "old"
    train(settings(whole, "lora.rank=2", f"model.path={PACKED}"), world)
    train(settings(old, "lora.rank=2", f"model.path={PACKED}", "trainer.max_steps=1"), world)
    (old / "run.json").write_text(json.dumps(json.loads((old / "run.json").read_text()) | {"format": 2}))
    train(settings(old, "lora.rank=2", f"model.path={ON_THE_HUB}"), world)
    assert differences(old, whole) == []
    assert load_config(old / "config.yaml").model.path == PACKED
