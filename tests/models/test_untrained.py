"""SFT under LoRA, on a token that the model was never trained to write."""

import json

import pytest
import torch
from safetensors.torch import load_file, save_file

from cero.config import load_config
from cero.errors import UserError
from cero.models.builtin import WEIGHTS
from cero.models.source import ModelSource, open_model
from cero.models.untrained import untrained_tokens
from cero.training.preflight.dry_run import dry_run
from tests.factories import make_config, save_random_model
from tests.models.odd_ends import END, TURN_END, save_with_turn_end


@pytest.fixture(autouse=True)
def _no_weights(monkeypatch):
    monkeypatch.setattr(ModelSource, "load", lambda *_: pytest.fail("weights were loaded"))


def check(model, tmp_path, *overrides, reply="2"):
    (tmp_path / "shown.jsonl").write_text(
        json.dumps({"prompt": "What is 1 + 1?", "completion": reply}) + "\n"
    )
    settings = [
        f"model.path={model}",
        f"output_dir={tmp_path / 'run'}",
        "eval.sets=[]",
        "trainer.max_steps=0",
    ]
    settings += [f"sft={{data: {tmp_path / 'shown.jsonl'}, held_out: 0}}", "lora.rank=2", *overrides]
    return "\n".join(dry_run(load_config("tiny.yaml", settings), 1))


@pytest.mark.parametrize("spare", [0, 63], ids=["the mean of other rows", "the same as other rows"])
def test_an_untrained_end_of_turn_is_refused_with_fixes_that_pass(tmp_path, spare):
    base = save_with_turn_end(tmp_path / "base", writes=END, template_ends=TURN_END, spare=spare)
    with pytest.raises(UserError, match=r"write '<\|turn_end\|>'.*lora\.rank=null.*data\.template=plain"):
        check(base, tmp_path)
    assert f"⟦2{TURN_END}⟧" in check(base, tmp_path, "lora.rank=null")
    assert f"2{END}⟧" in check(base, tmp_path, "data.template=plain")


def test_a_model_that_writes_the_templates_end_passes_though_it_has_untrained_tokens(tmp_path):
    instruct = save_with_turn_end(tmp_path / "instruct", writes=TURN_END, template_ends=TURN_END, spare=63)
    assert f"⟦2{TURN_END}⟧" in check(instruct, tmp_path)


def test_any_other_untrained_tag_in_the_replies_is_refused_too(tmp_path):
    model = save_with_turn_end(tmp_path / "model", writes=END, template_ends=END, padding=4)
    tokenizer = open_model(make_config(model).model).tokenizer
    tokenizer.add_tokens(["<note>"])
    tokenizer.save_pretrained(model)
    with pytest.raises(UserError, match=r"write '<note>'.*instruct model\.$"):
        check(model, tmp_path, reply="<note> 2")


@pytest.mark.parametrize("folder", sorted(WEIGHTS.iterdir()), ids=lambda folder: folder.name)
def test_the_built_in_models_can_end_a_turn(folder):
    source = open_model(make_config(folder).model)
    assert source.stop_ids and untrained_tokens(source, source.stop_ids) == []


def test_an_untied_head_is_read_and_not_the_embedding(tmp_path):
    file = save_random_model(tmp_path, "llama", tied=False) / "model.safetensors"
    weights = load_file(file)
    weights["model.embed_tokens.weight"][1:3] = 0
    weights["lm_head.weight"][3:5] = torch.ones(128)
    save_file(weights, file, metadata={"format": "pt"})
    assert untrained_tokens(open_model(make_config(tmp_path).model), range(1, 7)) == [3, 4]


def test_a_special_token_in_the_data_needs_an_embedding(tmp_path):
    tokenizer = open_model(make_config("builtin:tiny").model).tokenizer
    tokenizer.add_tokens(["<image>"], special_tokens=True)
    tokenizer.save_pretrained(tmp_path / "tokenizer")
    settings = f"model.tokenizer={tmp_path / 'tokenizer'}", "data.template=plain", "lora.rank=null"
    with pytest.raises(UserError, match="none for '<image>'"):
        check("builtin:tiny", tmp_path, *settings, reply="<image> 2")
