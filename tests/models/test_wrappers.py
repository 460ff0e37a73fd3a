"""Adapters on a base that also sees images."""

import peft
import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText

from cero.learner.grpo import Learner
from cero.learner.saved import adapted_weights
from cero.models.adapter_folder import with_adapter_resolved
from cero.models.source import open_model
from cero.models.tiny import tiny_tokenizer
from tests.factories import make_config, make_groups
from tests.models.miniatures import small_settings
from tests.reference import load_plain
from tests.setups import learn

pytestmark = pytest.mark.engines
slow = pytest.mark.families
TOWER = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
TOWERS = {
    "gemma3": TOWER | {"image_size": 32, "patch_size": 2},
    "gemma4": TOWER | {"num_key_value_heads": 2, "head_dim": 16, "position_embedding_size": 16},
    "llama4": TOWER | {"vision_output_dim": 32, "projector_input_dim": 32, "projector_output_dim": 32},
    "mistral3": TOWER | {"model_type": "pixtral", "head_dim": 16},
    "qwen3_5": {
        "hidden_size": 32,
        "intermediate_size": 32,
        "depth": 1,
        "num_heads": 2,
        "out_hidden_size": 32,
    },
}
TOWERS["qwen3_5_moe"] = TOWERS["qwen3_5"]


def save_wrapper(model_type, folder):
    text_type = AutoConfig.for_model(model_type).get_text_config().model_type
    text = AutoConfig.for_model(text_type, **small_settings(text_type))
    config = AutoConfig.for_model(
        model_type,
        text_config=text.to_dict(),
        vision_config=TOWERS[model_type],
        tie_word_embeddings=text.tie_word_embeddings,
    )
    torch.manual_seed(0)
    AutoModelForImageTextToText.from_config(config).save_pretrained(folder)
    tiny_tokenizer().save_pretrained(folder)
    return folder


@torch.no_grad()
def logits(model):
    return model.eval()(input_ids=torch.arange(5, 25)[None]).logits


def weights_in_cero(adapter):
    config = with_adapter_resolved(make_config(adapter))
    return adapted_weights(config, open_model(config.model))


@pytest.mark.filterwarnings("error:.*missing adapter keys")
@pytest.mark.parametrize(
    ("model_type", "loaders"),
    [
        ("gemma3", [AutoModelForCausalLM, AutoModelForImageTextToText]),
        pytest.param("gemma4", [AutoModelForCausalLM, AutoModelForImageTextToText], marks=slow),
        pytest.param("qwen3_5", [AutoModelForCausalLM, AutoModelForImageTextToText], marks=slow),
        pytest.param("qwen3_5_moe", [AutoModelForCausalLM, AutoModelForImageTextToText], marks=slow),
        pytest.param("llama4", [AutoModelForCausalLM, AutoModelForImageTextToText], marks=slow),
        pytest.param("mistral3", [AutoModelForImageTextToText], marks=slow),
    ],
)
def test_the_adapters_turn_the_base_into_the_final_model(world, tmp_path, model_type, loaders):
    base = save_wrapper(model_type, tmp_path / "base")
    config = make_config(base, "lora.rank=4", "optimizer.eps=1e-8")
    source = open_model(config.model)
    learner = Learner(config, source, world)
    learn(learner, make_groups(source.load().eval(), [[1, 0]]), 1)
    learner.export(tmp_path / "final")
    learner.export_adapters(tmp_path / "adapter")
    learner.close()
    final = load_plain(tmp_path / "final")
    for loader in loaders:
        model = loader.from_pretrained(base)
        assert (logits(model) - logits(final)).abs().max() > 0.1
        adapted = peft.PeftModel.from_pretrained(model, tmp_path / "adapter")
        assert torch.allclose(logits(adapted), logits(final), atol=1e-4), loader
    torch.testing.assert_close(weights_in_cero(tmp_path / "adapter"), dict(final.state_dict()))


def test_adapters_under_the_text_models_names_still_open(tmp_path):
    """As earlier releases wrote them."""
    text_model = open_model(make_config(save_wrapper("gemma3", tmp_path / "base")).model).load()
    settings = peft.LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights=False)
    adapted = peft.get_peft_model(text_model, settings)
    adapted.save_pretrained(tmp_path / "adapter")
    merged = adapted.merge_and_unload().state_dict()
    torch.testing.assert_close(weights_in_cero(tmp_path / "adapter"), dict(merged))
