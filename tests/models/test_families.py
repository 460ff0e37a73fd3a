"""Models that take their own forward pass. `make test` runs two families, and `make model-test` all."""

import importlib.util
import re
from pathlib import Path

import pytest
from transformers import AutoConfig, AutoModelForImageTextToText
from transformers.core_model_loading import revert_weight_conversion

from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.rollout.engine import choose_engine
from tests.factories import make_config, make_groups, save_random_model
from tests.learner.comparison import TOLERANCE, compare
from tests.models.families import FAMILIES
from tests.reference import load_plain, response_logprobs
from tests.rollout.pair import Pair, largest_gap

pytestmark = pytest.mark.engines
IN_MAIN_SUITE = ("gemma3_text", "qwen3_moe")
each_family = pytest.mark.parametrize(
    "family",
    [pytest.param(name, marks=() if name in IN_MAIN_SUITE else pytest.mark.families) for name in FAMILIES],
)


def random_model(folder, family, tied=True):
    return save_random_model(folder / "model", family, tied, **FAMILIES[family])


@each_family
def test_loss_and_gradients_are_the_plain_forward_passs(family, world, tmp_path):
    overrides = ["learner.micro_batch_tokens=120", "learner.logit_chunk_tokens=16", "rollout.temperature=0.7"]
    learner, _, errors = compare(random_model(tmp_path, family), world, overrides)
    assert max(errors.values()) < 5 * TOLERANCE, errors
    assert learner.policy.engine.module._chunked


@each_family
def test_after_an_update_the_sampler_agrees_and_the_export_loads(family, world, tmp_path):
    folder = random_model(tmp_path, family, tied=family == "gemma3_text")
    config = make_config(folder)
    engine = choose_engine(config.rollout, open_model(config.model), 1)
    assert engine == "vllm" or family == "qwen3_5_text", "only that one is beyond vLLM's CPU build"
    with Pair(engine, folder, world) as pair:
        pair.learner.update(pair.groups(), 1)
        pair.sync()
        pair.learner.export(tmp_path / "final")
        groups = pair.groups()
        assert largest_gap(groups, tmp_path / "final") < 2e-3
        assert largest_gap(groups, folder) > 0.05, "the update must have been large enough to show"
        assert pair.learner.update(groups, 2)["logprob_gap"] < 2e-4


def test_logits_that_are_more_than_scaled_and_capped_are_taken_whole(world, tmp_path, monkeypatch):
    from transformers import MistralForCausalLM

    forward = MistralForCausalLM.forward

    def bent(self, *arguments, **options):
        output = forward(self, *arguments, **options)
        output.logits = output.logits + output.logits.sin()
        return output

    monkeypatch.setattr(MistralForCausalLM, "forward", bent)
    learner, _, errors = compare(random_model(tmp_path, "mistral"), world)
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
    _, _, errors = compare(save_random_model(tmp_path, family, False, **changes), world)
    assert max(errors.values()) < 5 * TOLERANCE, errors


@pytest.mark.families
@pytest.mark.parametrize("whole", ["gemma3", "qwen3_5"])
def test_the_text_model_is_taken_from_one_that_also_sees_images(whole, world, tmp_path):
    folder = random_model(tmp_path, f"{whole}_text")
    text = AutoConfig.from_pretrained(folder).to_dict() | {"final_logit_softcapping": None}
    vision = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "depth": 1}
    vision |= {"num_attention_heads": 2, "num_heads": 2, "out_hidden_size": 128, "image_size": 32}
    config = AutoConfig.for_model(whole, text_config=text, vision_config=vision, mm_tokens_per_image=4)
    model = AutoModelForImageTextToText.from_config(config).eval()
    model.save_pretrained(folder)
    settings = make_config(folder)
    learner = Learner(settings, open_model(settings.model), world)
    learner.export(tmp_path / "final")
    group = make_groups(model)[0]
    drawn = group.rollouts[0]
    assert learner.logprobs(group.prompt_ids, [drawn]) == pytest.approx(drawn.logprobs, abs=1e-4)
    exported = response_logprobs(load_plain(tmp_path / "final"), group.prompt_ids, drawn.token_ids, 1.0)
    assert exported.detach().numpy() == pytest.approx(drawn.logprobs, abs=1e-4)


@pytest.mark.families
def test_vllms_source_for_qwen3_5_names_every_weight_that_it_would_be_sent(tmp_path):
    root = Path(importlib.util.find_spec("vllm").origin).parent / "model_executor"
    files = [
        *root.glob("models/qwen3_5.py"),
        *root.glob("models/qwen3_next.py"),
        *root.glob("layers/mamba/**/*gdn*.py"),
    ]
    words = set(re.findall(r"\w+", "".join(file.read_text() for file in files)))
    outline = open_model(make_config(random_model(tmp_path, "qwen3_5_text")).model).outline()
    names = revert_weight_conversion(outline, dict(outline.named_parameters(remove_duplicate=False)))
    assert all(
        name.startswith(("model.layers.", "model.embed_tokens.", "model.norm.", "lm_head.")) for name in names
    )
    assert {part for name in names for part in name.split(".") if not part.isdigit()} - words == set()
