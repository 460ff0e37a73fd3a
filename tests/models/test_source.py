import json
import re
import shutil

import pytest
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from cero.cli.main import main
from cero.config.learner import ModelConfig
from cero.errors import UserError
from cero.models.source import ModelSource, open_model
from cero.training.handed_over import saved_model
from cero.training.preflight.stages import open_teacher
from tests.factories import make_config, save_random_model


@pytest.fixture
def folder(model_folder, tmp_path):
    return shutil.copytree(model_folder(), tmp_path / "model")


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model_type": "bert"}, "no causal language model"),
        ({"model_type": "t5"}, "no causal language model"),
        ({"quantization_config": {"quant_method": "awq"}}, "quantised"),
    ],
)
def test_models_that_the_learner_would_get_wrong_are_refused(folder, changes, message):
    edit(folder / "config.json", **changes)
    with pytest.raises(UserError, match=message):
        open_model(ModelConfig(path=str(folder)))


def test_a_missing_weight_is_not_made_up(folder):
    weights = load_file(folder / "model.safetensors")
    del weights["model.norm.weight"]
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})
    with pytest.raises(UserError, match=r"lacks weights such as model\.norm\.weight"):
        open_model(ModelConfig(path=str(folder))).load()


def test_a_folder_without_a_tokenizer_is_refused(folder):
    for file in folder.glob("tokenizer*"):
        file.unlink()
    with pytest.raises(UserError, match="tokenizer"):
        open_model(ModelConfig(path=str(folder)))


def test_every_declared_end_token_stops_a_response(folder):
    edit(folder / "generation_config.json", eos_token_id=[5, 7])
    source = open_model(ModelConfig(path=str(folder)))
    assert source.stop_ids == [5, 7, source.tokenizer.eos_token_id]


def test_decoding_hides_special_tokens_but_not_the_thinking_tags(folder):
    source = open_model(ModelConfig(path=str(folder)))
    source.tokenizer.add_special_tokens({"extra_special_tokens": ["</think>"]})
    assert source.decode(source.tokenizer.encode("hm</think>7<|answer|><|end|>")) == "hm</think>7"


@pytest.mark.parametrize(
    "text",
    [
        "<|channel|>analysis<|message|>4<|channel|>final<|message|>7",
        "[THINK]4[/THINK]7",
        "<|channel>thought 4<channel|>7",
        "<|begin_of_box|>7<|end_of_box|>",
    ],
)
def test_decoding_keeps_the_other_markers_that_the_grader_reads(folder, text):
    source = open_model(ModelConfig(path=str(folder)))
    source.tokenizer.add_special_tokens({"extra_special_tokens": re.findall(r"<.*?>|\[.*?\]", text)})
    assert source.decode(source.tokenizer.encode(text)) == text


def test_a_byte_level_vocabulary_survives_a_config_that_names_llamas_tokenizer(model_folder, tmp_path):
    folder = shutil.copytree(model_folder("llama"), tmp_path / "model")
    text = "Größe:  2\n3 apples"
    right = open_model(ModelConfig(path=str(folder))).tokenizer(text)["input_ids"]
    edit(folder / "tokenizer_config.json", tokenizer_class="LlamaTokenizerFast")
    source = open_model(ModelConfig(path=str(folder)))
    assert (source.tokenizer(text)["input_ids"], source.decode(right)) == (right, text)
    source.tokenizer.save_pretrained(tmp_path / "saved")
    assert AutoTokenizer.from_pretrained(tmp_path / "saved")(text)["input_ids"] == right


def test_the_templates_end_of_turn_stops_a_response_although_it_is_not_the_eos(folder):
    (folder / "chat_template.jinja").write_text(
        "{% for m in messages %}{{ m.content }}<|answer|>\n{% endfor %}"
    )
    source = open_model(ModelConfig(path=str(folder)))
    assert source.tokenizer.convert_ids_to_tokens(source.stop_ids) == ["<|end|>", "<|answer|>"]


@pytest.mark.parametrize(
    ("file", "changes"),
    [
        ("config.json", {"model_type": "own", "auto_map": {"AutoConfig": "own.Own"}}),
        (
            "tokenizer_config.json",
            {"tokenizer_class": "Own", "auto_map": {"AutoTokenizer": ["own.Own", None]}},
        ),
    ],
)
def test_a_model_that_needs_its_own_code_is_refused_without_a_question(
    model_folder, tmp_path, monkeypatch, file, changes
):
    folder = shutil.copytree(model_folder("llama"), tmp_path / "model")
    asked = []
    monkeypatch.setattr("builtins.input", lambda question: asked.append(question) or "n")
    edit(folder / file, **changes)
    with pytest.raises(UserError, match="needs Python code of its own"):
        open_model(ModelConfig(path=str(folder)))
    assert asked == []


@pytest.mark.parametrize(
    "settings",
    [
        {"temperature": 0.9, "top_p": 0.6, "top_k": 20},
        {"do_sample": False, "min_p": 0.1, "length_penalty": 2.0, "pad_token_id": -1, "output_scores": True},
    ],
)
def test_generation_settings_that_load_are_saved_as_they_are(folder, tmp_path, settings):
    (folder / "generation_config.json").write_text(json.dumps(settings))
    source = open_model(ModelConfig(path=str(folder)))
    model = source.load()
    for saved in (tmp_path / "reference", tmp_path / "final"):
        source.save(model, model.state_dict(), saved)
        generation = AutoModelForCausalLM.from_pretrained(saved).generation_config
        assert {key: getattr(generation, key) for key in settings} == settings
        assert generation.eos_token_id == source.stop_ids


def test_generation_settings_that_do_not_load_are_refused_at_the_start(folder):
    edit(folder / "generation_config.json", max_new_tokens=0)
    with pytest.raises(UserError, match=r"generation_config\.json.*max_new_tokens"):
        open_model(ModelConfig(path=str(folder)))


def add_token(folder, special, template=""):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens(["<new>"], special_tokens=special)
    tokenizer.chat_template += template
    tokenizer.save_pretrained(folder)
    return folder


@pytest.mark.parametrize(("special", "template"), [(False, ""), (True, "{% if tools %}<new>{% endif %}")])
def test_a_token_that_can_occur_needs_an_embedding(folder, monkeypatch, capsys, tmp_path, special, template):
    monkeypatch.setattr(ModelSource, "load", lambda *_: pytest.fail("weights were loaded"))
    add_token(folder, special, template)
    with pytest.raises(UserError, match=r"260 tokens, and none for '<new>'.*resize_token_embeddings"):
        open_model(ModelConfig(path=str(folder)))
    settings = [f"model.path={folder}", f"output_dir={tmp_path / 'run'}"]
    assert main(["train", "--config=tiny.yaml", "--dry-run", *settings]) == 2
    assert "none for '<new>'" in capsys.readouterr().err


def test_an_unused_special_token_needs_no_embedding_as_in_gemma_3(folder):
    source = open_model(ModelConfig(path=str(add_token(folder, special=True))))
    assert len(source.tokenizer) == source.config.vocab_size + 1


def test_the_teacher_needs_an_embedding_for_what_the_students_template_writes(folder, tmp_path):
    student = add_token(save_random_model(tmp_path / "student", vocab_size=264), True, "<new>")
    config = make_config(student, f"teacher.path={add_token(folder, special=True)}")
    with pytest.raises(UserError, match=rf"{folder} has embeddings for 260 tokens, and none for '<new>'"):
        open_teacher(config, open_model(config.model), 100)


def test_a_model_object_with_loose_sampling_settings_is_saved_with_them(model_folder, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(model_folder())
    model.generation_config.top_p = 0.6
    assert AutoModelForCausalLM.from_pretrained(saved_model(model, tmp_path)).generation_config.top_p == 0.6
