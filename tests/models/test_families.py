"""Models that take their own forward pass. `make test` sweeps a few architectures, and `make model-test` all."""

import importlib.util
import json
import re
import sys
from pathlib import Path

import pytest
from transformers.core_model_loading import revert_weight_conversion

from cero.config import load_config
from cero.errors import UserError
from cero.models.source import open_model
from cero.rollout.engine import choose_engine
from cero.training.start import train
from tests.commands import ROOT, rows, run
from tests.factories import make_config, save_random_model
from tests.learner.comparison import TOLERANCE, compare
from tests.models import sweep
from tests.models.miniatures import save_miniature, save_outline
from tests.setups import opened

pytestmark = pytest.mark.engines
IN_MAIN_SUITE = ("gemma4_text", "gemma2")  # shared keys; no head of its own


def test_the_hardest_architectures_pass_the_sweep(environment, tmp_path):
    run(
        [sys.executable, "-m", "tests.models.sweep", f"--output={tmp_path}", *IN_MAIN_SUITE],
        environment,
        cwd=ROOT,
    )
    assert json.loads((tmp_path / "gemma2.json").read_text())["float32"] == "vllm"


def test_the_manuals_table_has_every_architecture_once():
    rows = sweep.PAGE.read_text().partition(sweep.MARK)[2].splitlines()[3:]
    assert sorted(re.findall(r"`(.*?)`", "".join(row.split("|")[3] for row in rows))) == sorted(
        sweep.architectures()
    )


@pytest.mark.parametrize(("family", "changes"), [("dbrx", {}), ("gemma2", {"tie_word_embeddings": False})])
def test_what_vllm_cannot_run_is_refused_by_name_without_any_weights(tmp_path, family, changes):
    save_outline(family, tmp_path, **changes)
    config = make_config(tmp_path, "rollout.engine=vllm")
    with pytest.raises(UserError, match=rf"{family} models.*rollout.engine=transformers"):
        choose_engine(config.rollout, open_model(config.model), 1)


def test_longrope_past_its_original_context_takes_vllms_factors_and_is_saved_with_its_own(
    world, tmp_path, capfd
):
    rope = {"rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.0] * 16, "long_factor": [8.0] * 16}
    folder = save_random_model(
        tmp_path / "model",
        "phi3",
        pad_token_id=None,
        rope_parameters=rope,
        original_max_position_embeddings=32,
    )
    small = [
        f"model.path={folder}",
        f"output_dir={tmp_path / 'run'}",
        "eval.sets=[]",
        "trainer.batch_rollouts=16",
    ]
    short, long = (
        load_config("tiny.yaml", [*small, "trainer.max_steps=1", f"rollout.max_new_tokens={n}"])
        for n in (6, 40)
    )
    with opened(short, world) as setup:
        assert setup.source.config.rope_parameters["short_factor"] == [1.0] * 16
    assert train(long, world)["rollout_engine"] == "vllm" and rows(tmp_path / "run")[0]["logprob_gap"] < 1e-4
    assert "uses its long factors at every length" in capfd.readouterr().err
    saved = json.loads((tmp_path / "run/final/config.json").read_text())["rope_parameters"]
    assert (saved["short_factor"], saved["long_factor"]) == ([1.0] * 16, [8.0] * 16)


def test_logits_that_are_more_than_scaled_and_capped_are_taken_whole(world, tmp_path, monkeypatch):
    from transformers import MistralForCausalLM

    forward = MistralForCausalLM.forward

    def bent(self, *arguments, **options):
        output = forward(self, *arguments, **options)
        output.logits = output.logits + output.logits.sin()
        return output

    monkeypatch.setattr(MistralForCausalLM, "forward", bent)
    learner, _, errors = compare(save_random_model(tmp_path, "mistral", sliding_window=8), world)
    assert max(errors.values()) < TOLERANCE, errors
    assert learner.policy.engine.module._chunked is False


@pytest.mark.families
@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("phi", {"resid_pdrop": 0.3, "attention_dropout": 0.3}),
        ("gemma2", {"attn_logit_softcapping": 1.0, "sliding_window": 8}),
        ("qwen2", {"use_sliding_window": True, "sliding_window": 8, "max_window_layers": 1}),
    ],
    ids=["a bias in the head, and dropout", "capped attention", "a window in a packed family"],
)
def test_other_traps(family, changes, world, tmp_path):
    learner, _, errors = compare(save_random_model(tmp_path, family, False, **changes), world)
    assert learner.policy.engine.module._chunked
    assert max(errors.values()) < 5 * TOLERANCE, errors


@pytest.mark.families
def test_vllms_source_for_qwen3_5_names_every_weight_that_it_would_be_sent(tmp_path):
    root = Path(importlib.util.find_spec("vllm").origin).parent / "model_executor"
    files = [
        *root.glob("models/qwen3_5.py"),
        *root.glob("models/qwen3_next.py"),
        *root.glob("layers/mamba/**/*gdn*.py"),
    ]
    words = set(re.findall(r"\w+", "".join(file.read_text() for file in files)))
    outline = open_model(make_config(save_miniature("qwen3_5_text", tmp_path)).model).outline()
    names = revert_weight_conversion(outline, dict(outline.named_parameters(remove_duplicate=False)))
    assert all(
        name.startswith(("model.layers.", "model.embed_tokens.", "model.norm.", "lm_head.")) for name in names
    )
    assert {part for name in names for part in name.split(".") if not part.isdigit()} - words == set()
