import pytest
import yaml
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt

from cero.config.loading import as_overrides, build_config
from cero.runs.folder import RunFolder, json_lines
from cero.runs.model_card import write_card

SCORE = {"value": 0.5, "low": 0.25, "high": 0.75}


@pytest.fixture
def card(tmp_path):
    def written(settings, state=None, sets=("aime24",), overlap=None, **evaluation):
        base = {"output_dir": "/home/alice/run", "model": {"path": "Qwen/Qwen3-4B"}}
        run = RunFolder(tmp_path)
        # As an early release saved it, with its secrets in clear.
        config = build_config(base, as_overrides(settings)).model_dump()
        identity = {"format": 1, "id": "x", "facts": {"data_digest": "x"}}
        run.write_json("run.json", identity | {"config": config, "eval_overlap": overlap or {}})
        measures = {"avg@2": SCORE, "pass@2": SCORE, "reward": SCORE | {"value": 0.625}}
        row = {"step": 5, "sets": dict.fromkeys(sets, measures), **evaluation}
        run.write("eval.jsonl", json_lines([row]))
        write_card(run, {"step": 5} | (state or {}), 500, tmp_path)
        return ModelCard.load(tmp_path / "README.md")

    return written


def blocks(card, kind):
    return [
        token for token in MarkdownIt("gfm-like", {"linkify": False}).parse(card.text) if token.type == kind
    ]


def test_a_base_on_the_hub_is_named_for_the_hub(card):
    made = card({"data.train": "org/problems"})
    assert (made.data.base_model, made.data.to_dict()["base_model_relation"]) == ("Qwen/Qwen3-4B", "finetune")
    assert "| aime24 | avg@2 | not measured | 50.0% [25.0%, 75.0%] |" in made.text
    [config] = blocks(made, "fence")
    assert build_config(yaml.safe_load(config.content), ["output_dir=x"]).data.train == "org/problems"


@pytest.mark.parametrize(
    "settings",
    [
        {"model.path": "/home/alice/models/base", "model.tokenizer": "~alice/tokenizer"},
        {"model.path": "alice/base"},
        {"teacher.path": "../alice/teacher"},
        {"data.train": ["a=/home/alice smith/x.jsonl?split=train", "alice/y.jsonl"]},
        {"eval.sets": ["https://alice:pw@files.example/set.jsonl?alice=1"]},
        {"data.system_prompt": "Read /home/alice/notes.txt, or ask http://alice.example/help."},
        {"data.chat_template_kwargs": {"api_key": "alice"}},
        {"data.instruction": "Say alice-0123456789."},
        {"environment.tools": [{"mcp": ["alice-server"], "env": {"KEY": "alice"}}]},
        {"allocator.name": "mine:Rule", "allocator.options": {"table": "alice/base", "token": "alice"}},
        {"wandb": {"project": "p", "entity": "alice"}},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_nothing_private_is_in_it(card, settings, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "alice/base").mkdir(parents=True)
    monkeypatch.setenv("JUDGE_TOKEN", "alice-0123456789")
    made = card(settings)
    assert "alice" not in made.content
    assert (made.data.base_model is None) == ("model.path" in settings)


def test_it_says_what_the_data_held_of_a_set_and_what_was_truncated(card):
    overlap = {"aime24": {"problems": 30, "matched": 2, "dropped": 3, "kept": 1}}
    text = card({}, overlap=overlap, counts={"aime24": {"samples": 60, "truncated": 7}}).text
    assert "held 2 of the 30 problems of aime24. The 3 matching rows were dropped" in text
    assert "trained on 1 matching rows" in text and "60 samples on aime24, 7 were truncated" in text


def test_users_text_stays_text(card):
    name = "a|b <img src=x> *c* [d](e) `f` _g_ &amp;"
    prompt = "```\n# Hi <script>\n---\nPut 1/2/3 and (a+b)/c/d in <answer></answer>/\\boxed{}.\n````"
    made = card({"model.path": f"/models/{name}", "data.system_prompt": prompt}, sets=[name])
    [config] = blocks(made, "fence")
    assert yaml.safe_load(config.content)["data"]["system_prompt"] == prompt
    lines = blocks(made, "inline")
    assert {child.type for line in lines for child in line.children} == {"text", "code_inline"}
    assert sum(name in line.children[0].content for line in lines) == 5  # the title, the base and three rows
    assert blocks(made, "html_block") == []


@pytest.mark.parametrize(
    ("began", "stages"),
    [(None, ["Big): 5 steps on 500"]), ([2, 200], ["Big): 2 steps on 200", "learning: 3 steps on 300"])],
)
def test_it_tells_the_teachers_steps_from_the_rewards(card, began, stages):
    lines = card({"teacher.path": "org/Big"}, {"rewards_began": began}).text.splitlines()
    told = [line for line in lines if " steps on " in line]
    assert [stage in line for stage, line in zip(stages, told, strict=True)] == [True] * len(stages)


def test_where_accuracy_means_nothing_the_reward_comes_first(card):
    assert "--- |\n| aime24 | reward | not measured | 0.625 [" in card({}, headline="reward").text
