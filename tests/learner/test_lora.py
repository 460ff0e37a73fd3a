import peft
import pytest
import torch

from cero.errors import TrainingError, UserError
from cero.learner.grpo import Learner
from cero.learner.lora import round_fairly, target_layers
from cero.models.source import open_model
from tests.factories import make_config, make_groups
from tests.learner.comparison import TOLERANCE, adapter_errors
from tests.reference import flatten, load_plain
from tests.rollout.pair import Pair, largest_gap
from tests.setups import learn

pytestmark = pytest.mark.engines


def test_training_matches_pefts_own_with_the_adapters_off_as_the_reference(world, model_folder):
    assert max(adapter_errors(model_folder(), world).values()) < TOLERANCE


def test_vllm_serves_the_updated_policy_and_both_exports_hold_it(world, model_folder, tmp_path):
    with Pair("vllm", model_folder(), world, "lora.rank=4", "loss.kl_coefficient=0.1") as pair:
        assert pair.learner._reference is None, "no second copy"
        learn(pair.learner, pair.groups(), 1)
        with pytest.raises(TrainingError, match="out of sync"):
            learn(pair.learner, pair.groups(), 2)
        pair.sync()
        groups = pair.groups()
    pair.learner.export(tmp_path / "final")
    pair.learner.export_adapters(tmp_path / "adapter")
    assert largest_gap(groups, tmp_path / "final") < 1e-3
    assert largest_gap(groups, model_folder()) > 0.05
    merged = peft.PeftModel.from_pretrained(
        load_plain(model_folder()), tmp_path / "adapter"
    ).merge_and_unload()
    assert torch.allclose(
        flatten(merged.parameters()), flatten(load_plain(tmp_path / "final").parameters()), atol=1e-6
    )


def test_a_small_update_survives_the_merge_into_bfloat16(world, model_folder):
    config = make_config(
        model_folder(), "lora.rank=4", "model.dtype=bfloat16", "optimizer.lr=1e-5", "optimizer.eps=1e-8"
    )
    learner = Learner(config, open_model(config.model), world)
    learn(learner, make_groups(load_plain(model_folder())), 1)
    parts, merged = dict(learner.policy.named_weights()), dict(learner.named_weights())
    layers = [name.removesuffix(".base_layer.weight") for name in parts if ".base_layer." in name]
    base, served = (
        flatten(parts[f"{n}.base_layer.weight"] for n in layers),
        flatten(merged[f"{n}.weight"] for n in layers),
    )
    change = flatten(
        2 * parts[f"{n}.lora_B.default.weight"].float() @ parts[f"{n}.lora_A.default.weight"].float()
        for n in layers
    )

    def share_kept(weights):
        return float((weights - base) @ change / (change @ change))

    assert share_kept((base + change).bfloat16().float()) < 0.1, "plain rounding would lose it"
    assert share_kept(served) == pytest.approx(1, abs=0.1)


def test_a_checkpoint_holds_no_frozen_weight_not_even_a_tied_head(world, model_folder, tmp_path):
    config = make_config(model_folder(tied=True), "lora.rank=2")
    Learner(config, open_model(config.model), world).policy.save(tmp_path)
    saved = torch.load(tmp_path / "learner/mp_rank_00_model_states.pt", weights_only=False)["module"]
    assert len(saved) == 28 and all(".lora_" in name for name in saved)


def test_fair_rounding_leaves_exact_values_alone():
    values = torch.randn(1000).bfloat16()
    assert torch.equal(round_fairly(values.float(), "layer"), values)


def test_targets_are_checked_against_the_model(model_folder):
    config = make_config(model_folder(), "lora.rank=2", "lora.targets=q_proj,mlp.up_proj")
    outline = open_model(config.model).outline()
    assert len(target_layers(outline, config)) == 4
    with pytest.raises(UserError, match=r"no linear layer 'qproj'\. Choose from: down_proj"):
        target_layers(outline, make_config("unused", "lora.rank=4", "lora.targets=qproj"))
