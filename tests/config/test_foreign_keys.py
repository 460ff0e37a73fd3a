import dataclasses
import re

import pytest

from cero.config.foreign_keys import NOT_IN_STAGES, REMARKS, STAGES, own_name
from cero.config.loading import build_config, config_keys
from cero.config.not_offered import NOT_OFFERED
from cero.errors import UserError

KEYS = dict(config_keys())


def refusal(*overrides):
    with pytest.raises(UserError) as raised:
        build_config({"output_dir": "out", "model": {"path": "m"}}, overrides)
    return str(raised.value)


@pytest.mark.parametrize(
    ("kind", "section"),
    [
        ("GRPOConfig", "trainer"),
        ("SFTConfig", "sft"),
        ("DistillationConfig", "teacher"),
        ("ModelConfig", "model"),
        ("ScriptArguments", "data"),
    ],
)
def test_no_field_of_trls_is_guessed_at(kind, section):
    import trl

    names = [field.name for field in dataclasses.fields(getattr(trl, kind)) if field.name not in KEYS]
    keys = [key for name in names for key in (name, f"{section}.{name}") if key not in KEYS]
    lines = refusal(*(f"{key}=1" for key in keys)).splitlines()
    assert len(lines) == len(keys)
    assert [line for line in lines if not re.search("is called '|is not offered", line)] == []


@pytest.mark.parametrize(
    ("key", "said"),
    [
        ("push_to_hub", "push_to_hub is not offered. Upload `final/`"),
        ("args.push_to_hub", "push_to_hub is not offered"),
        ("rollout.top_p", "top_p is not offered.*`eval.top_p`"),
        ("optim", "optim is not offered"),
        ("optim.lr", "is called 'optimizer.lr' here. docs"),
        (
            "learning_rate",
            "'optimizer.lr' here. SFTConfig's is 'sft.lr'. DistillationConfig's is 'teacher.lr'",
        ),
        ("sft.learning_rate", "is called 'sft.lr'"),
        ("sft.max_steps", "not offered. `sft.epochs`"),
        ("max_length", "is called 'sft.max_tokens' here.*where TRL cuts it"),
        ("packing", "packing is not offered"),
        ("assistant_only_loss", "always on the assistant's tokens"),
        ("teacher_model_name_or_path", "is called 'teacher.path'"),
        ("beta", "'loss.kl_coefficient' here.*DistillationConfig's is not offered"),
        ("teacher.beta", r"^[^.]*\.beta'\. TRL's beta is not offered"),
        ("report_to", "mlflow.experiment"),
    ],
)
def test_the_answer_fits_the_key_and_its_section(key, said):
    assert re.search(said, refusal(f"{key}=1"))


def test_the_tables_name_only_keys_that_exist_and_agree_with_one_another():
    named = set(re.findall(r"[`']([a-z]+\.[a-z_]+)[`']", repr([STAGES, NOT_IN_STAGES, NOT_OFFERED, REMARKS])))
    assert {name for name in named - KEYS.keys() if not name.endswith(".jsonl")} == set()
    assert [name for names, _ in NOT_OFFERED for name in names.split() if own_name(name)] == []
