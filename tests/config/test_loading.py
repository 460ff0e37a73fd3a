import pytest
from hypothesis import given
from hypothesis import strategies as st

from cero.config import load_config
from cero.config.loading import SHIPPED_CONFIGS, as_overrides, build_config
from cero.config.yaml_text import dump_yaml, parse_yaml
from cero.errors import UserError

BASE = "output_dir: out\nmodel:\n  path: some/model\n"
SHIPPED = sorted(str(path.relative_to(SHIPPED_CONFIGS)) for path in SHIPPED_CONFIGS.rglob("*.yaml"))
TABLE_2 = {
    "r1_distill_1_5b": (3e-5, 4e-5, 0.002),
    "qwen3_4b": (5e-5, 5e-5, 0.001),
    "qwen3_4b_instruct": (5e-5, 5e-5, 0.001),
    "qwen2_5_math_7b": (1e-4, 8e-5, 0.001),
}


@pytest.fixture
def load(tmp_path):
    def from_text(text, *overrides, encoding="utf-8"):
        (tmp_path / "mine.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "mine.yaml", overrides)

    return from_text


def test_every_shipped_config_loads_by_name_from_any_folder_and_has_its_own_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len({load_config(name).output_dir for name in SHIPPED}) == len(SHIPPED) >= 10


@pytest.mark.parametrize("name", TABLE_2)
def test_the_papers_values(name):
    config, twin = load_config(name), load_config(f"printed/{name}")
    printed = twin.allocator.printed
    assert (printed.price_lr, printed.slope_lr, config.allocator.eta) == TABLE_2[name]
    assert (printed.initial_price, printed.initial_slope) == (1e-6, 1e-7)
    assert (config.allocator.rollouts_per_prompt, config.allocator.max_rollouts) == (8, 16)
    assert (twin.allocator.name, twin.model, twin.allocator.eta) == (
        "cero_printed",
        config.model,
        config.allocator.eta,
    )
    assert load_config(name, ["allocator.name=uniform"]).allocator.name == "uniform"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_editors_save_them(load, encoding):
    text = (BASE + "optimizer:\n  lr: 1e-6  # η\ndata:\n  system_prompt: no\n").replace("\n", "\r\n")
    config = load(text, encoding=encoding)
    assert (config.optimizer.lr, config.data.system_prompt) == (1e-6, "no")


def test_overrides_are_typed_and_text_stays_text(load):
    config = load(
        BASE,
        "optimizer.lr=3e-5",
        "output_dir=007",
        "data.system_prompt=Answer: #1, {x} = 2",
        "eval.sets=aime24,amc23",
        "allocator.prior=[0.5, 2]",
        "loss.importance_cap=null",
    )
    assert (config.optimizer.lr, config.output_dir, config.loss.importance_cap) == (3e-5, "007", None)
    assert config.data.system_prompt == "Answer: #1, {x} = 2"
    assert (config.eval.sets, config.allocator.prior) == (["aime24", "amc23"], (0.5, 2))


@pytest.mark.parametrize("text", ["1e5", "007", "null", "no", "a: b\n#c", "2026-01-01", "é"])
def test_a_saved_config_reads_back_the_same(load, text):
    config = build_config({"output_dir": text, "model": {"path": "m"}})
    assert load(dump_yaml(config.model_dump(mode="json"))) == config


def test_extends_merges_sections_and_may_name_a_shipped_config_of_the_same_name(tmp_path):
    (tmp_path / "tiny.yaml").write_text("extends: tiny.yaml\nrollout:\n  temperature: 0.5\n")
    rollout = load_config(tmp_path / "tiny.yaml").rollout
    assert (rollout.temperature, rollout.max_new_tokens) == (
        0.5,
        load_config("tiny.yaml").rollout.max_new_tokens,
    )


def test_a_circle_of_extends_is_refused(tmp_path, load):
    (tmp_path / "other.yaml").write_text("extends: mine.yaml")
    with pytest.raises(UserError, match="extends itself"):
        load("extends: other.yaml")


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (BASE + "optimizer:\n\tlr: 1\n", [], "line 5: YAML does not allow a tab"),
        (BASE + "seed: 1\nseed: 2\n", [], "line 5: the key 'seed' is already on line 4"),
        (BASE + "allocator:\n  epoch: 3\n", [], "Did you mean 'allocator.epochs'"),
        (BASE + "lr: 1e-6\n", [], "Did you mean 'optimizer.lr'"),
        (BASE + "optimizer.lr: 1e-6\n", [], "each part of the key on its own line"),
        (BASE + "optimizer:\n", [], "optimizer is a section"),
        (BASE + "seed: !!python/object/apply:os.getpid []\n", [], "line 4"),
        (BASE, ["alocator.name=cero"], "Did you mean 'allocator.name'"),
        (BASE, ["optimizer.lr=-1"], "optimizer.lr is -1: input should be greater than 0"),
        (BASE, ["optimizer.lr=nan"], "finite"),
        (BASE, ["trainer.max_steps=true"], "trainer.max_steps: true is for switches"),
        (BASE, ["seed"], "Write KEY=VALUE"),
        ("output_dir: out\n", [], "lacks model.path"),
        ("", [], "holds no `key: value` lines"),
        ("#" * (2**20 + 1), [], "over the limit"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_mistakes_name_their_cause(load, text, overrides, message):
    with pytest.raises(UserError, match=message):
        load(text, *overrides)


def test_a_missing_config_lists_the_shipped_ones():
    with pytest.raises(UserError, match=r"one of: .*qwen3_4b\.yaml"):
        load_config("qwen4.yaml")


@pytest.mark.parametrize(
    ("key", "own"),
    [
        ("learning_rate", "optimizer.lr"),
        ("optimizer.learning_rate", "optimizer.lr"),
        ("num_generations", "allocator.rollouts_per_prompt"),
        ("beta", "loss.kl_coefficient"),
        ("max_completion_length", "rollout.max_new_tokens"),
        ("actor_rollout_ref.rollout.n", "allocator.rollouts_per_prompt"),
        ("+actor_rollout_ref.actor.optim.lr", "optimizer.lr"),
        ("data.train_files", "data.train"),
    ],
)
def test_another_trainers_key_is_answered_with_ours(key, own):
    with pytest.raises(UserError, match=f"is called '{own}' here"):
        load_config("tiny.yaml", [f"{key}=1"])


def test_python_values_keep_their_meaning_as_overrides():
    values = {
        "data": {"instruction": "null: #1", "system_prompt": "null", "train": ["a,b", "c"]},
        "optimizer.lr": 1e-7,
    }
    config = load_config("tiny.yaml", [*as_overrides(values), "rollout.stop=Q: a,b"])
    assert (config.data.instruction, config.data.system_prompt, config.data.train) == (
        "null: #1",
        "null",
        ["a,b", "c"],
    )
    assert (config.optimizer.lr, config.rollout.stop) == (1e-7, ["Q: a,b"])


@given(
    st.lists(st.text() | st.sampled_from(["\n", " \\boxed{} ", "word " * 12, "no", "1e3", "007"])).map(
        "".join
    )
)
def test_any_text_comes_back_from_a_saved_config(text):
    assert parse_yaml(dump_yaml({"data": {"system_prompt": text}}), "saved") == {
        "data": {"system_prompt": text}
    }


def test_a_key_is_not_repeated_beside_a_merge():
    with pytest.raises(UserError, match="already on line 4"):
        parse_yaml("a: &a {x: 1}\nb:\n  <<: *a\n  y: 1\n  y: 2\n", "mine")
