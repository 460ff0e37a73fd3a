import json

import pytest

from cero.config import load_config
from cero.config.loading import build_config
from cero.errors import UserError
from cero.runs.public_settings import public_settings

GAME = "tasks.game.environment.factory=games:Game"
MATHS = "tasks.maths.data.train=sums.jsonl"


def test_a_task_inherits_wording_and_limits_and_nothing_that_defines_another():
    shared = ["data.system_prompt=Be brief.", "reward.retries=1", "tasks.maths.reward.retries=7"]
    config = load_config("guess.yaml", [MATHS, GAME, *shared])
    game, maths = config.by_task().values()
    assert (maths.data.train, maths.reward.uses_math, maths.environment.is_on) == ("sums.jsonl", True, False)
    assert (game.data.train, game.environment.factory) == ("builtin:seeds", "games:Game")
    assert [term.function for term in game.reward.terms] == ["environment"]
    assert (game.environment.max_turns, game.reward.retries, maths.reward.retries) == (5, 1, 7)
    assert all(own.data.system_prompt == "Be brief." and not own.eval.sets for own in (game, maths))
    assert game.rollout == config.rollout


def test_a_saved_config_gives_the_same_tasks_and_still_passes_on_a_later_override():
    config = load_config(
        "tiny.yaml", [MATHS, GAME, "environment.exact=true", "tasks.maths.data.instruction=1"]
    )
    saved = json.loads(config.model_dump_json())
    assert build_config(saved).by_task() == config.by_task()
    assert config.by_task()["maths"].data.instruction == "1"
    assert build_config(saved, ["environment.max_turns=2"]).by_task()["game"].environment.max_turns == 2
    assert list(build_config(saved, ["tasks.maths=null"]).tasks) == ["game"]


def test_an_agent_and_a_game_each_inherit_only_what_they_can_use():
    shared = ["environment.thread=main", "environment.endpoint.max_body_mib=2"]
    config = load_config("tiny.yaml", [GAME, "tasks.agent.environment.agent=m:solve", *shared])
    agent, game = (own.environment for own in config.by_task().values())
    assert (agent.thread, agent.endpoint.max_body_mib, agent.max_turns) == ("own", 2, 256)
    assert (game.thread, game.endpoint.max_body_mib, game.max_turns) == ("main", 16, 8)


@pytest.mark.parametrize(
    ("shared", "turns"), [([], 256), (["environment.max_turns=8"], 8), (["environment.max_turns=9"], 9)]
)
def test_a_shared_limit_reaches_an_agent_only_if_it_is_set_also_through_a_saved_config(shared, turns):
    config = load_config("tiny.yaml", ["tasks.agent.environment.agent=m:solve", *shared])
    for each in (config, build_config(config.model_dump(mode="json")), build_config(config.given())):
        assert each.by_task()["agent"].environment.max_turns == turns


def test_a_run_without_tasks_is_one_task():
    config = load_config("tiny.yaml")
    assert config.by_task() == {"": config} and config.task_weights is None


def test_a_dict_of_factories_is_a_task_each_that_shares_the_rest():
    keys = ["environment.factory={b: 'm:B', a: 'm:A'}", "environment.tools=[calc]", "reward.function=m:f"]
    config = load_config(
        "tiny.yaml", [*keys, "data.train=rows.jsonl", "tasks.a.weight=1", "tasks.b.weight=2"]
    )
    assert config.task_weights == [1, 2]
    for name, own in config.by_task().items():
        assert (own.environment.factory, own.environment.tools) == (f"m:{name.upper()}", ["calc"])
        assert (own.data.train, own.reward.function, config.tasks[name].column) == (
            "rows.jsonl",
            "m:f",
            "environment",
        )


@pytest.mark.parametrize(
    ("base", "overrides", "message"),
    [
        ("tiny", [MATHS, GAME, "tasks.game.weight=1"], "maths has no weight"),
        ("tiny", [MATHS, "tasks.maths.weight=0"], "tasks.maths.weight is 0"),
        ("tiny", ["tasks={'a b': {}}"], "'a b' cannot name a task"),
        ("tiny", ["tasks.maths.data=sums.jsonl"], "tasks.maths.data is a section"),
        ("tiny", ["tasks.maths.data.trian=x"], "Did you mean 'tasks.maths.data.train'"),
        ("tiny", ["tasks.maths.tools=[calc]"], "Did you mean 'tasks.maths.environment.tools'"),
        ("tiny", ["tasks.maths.eval.samples=2"], "All tasks share eval.samples"),
        ("tiny", ["tasks.maths.rollout.max_new_tokens=2"], "All tasks share rollout.max_new_tokens"),
        ("tiny", ["tasks.maths.reward.retries=99"], "tasks.maths.reward.retries is 99"),
        ("tiny", ["tasks.maths.environment.max_turns=2"], "tasks.maths.environment: max_turns does nothing"),
        ("tiny", [MATHS, "environment.max_turns=2"], "environment.max_turns does nothing"),
        ("tiny", [MATHS, "data.train=other.jsonl"], "data.train is each task's own"),
        ("tiny", [MATHS, "eval.sets=aime24"], "eval.sets is each task's own"),
        ("tiny", [GAME, "reward.function=m:f"], "reward.function is each task's own"),
        ("maze", [MATHS], "the task maths names no reward"),
    ],
)
def test_mistakes_are_named_by_their_whole_key(base, overrides, message):
    with pytest.raises(UserError, match=message):
        load_config(base, overrides)


def test_each_tasks_secret_has_a_mask_of_its_own(monkeypatch):
    def served(secret):
        return {"tools": [{"mcp": ["serve"], "env": {"API_KEY": secret}}]}

    keys = {"a-b": "hunter-one", "a_b": "hunter-two", "tools": "hunter-three"}
    tasks = {name: {"environment": served(secret)} for name, secret in keys.items()}
    base = {"output_dir": "x", "model": {"path": "x"}, "environment": served("hunter-top")}
    config = build_config(base | {"tasks": tasks})
    saved = config.model_dump(mode="json")
    assert "hunter" not in json.dumps([saved, public_settings(config)])
    for name, own in [*saved["tasks"].items(), ("", saved)]:
        mask = own["environment"]["tools"][0]["env"]["API_KEY"]
        monkeypatch.setenv(mask.removeprefix("<secret:").removesuffix(">"), keys.get(name, "hunter-top"))
    again = build_config(saved).by_task()
    assert {name: own.environment.revealed().tools[0].env["API_KEY"] for name, own in again.items()} == keys
    with pytest.raises(UserError) as refusal:
        build_config(base | {"tasks": {"a": {"enviroment": served("hunter-one")}}})
    assert "hunter" not in str(refusal.value)
