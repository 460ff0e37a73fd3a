"""What becomes of an agent's result, its crash, its limits and its key."""

import asyncio
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import openai
import psutil
import pytest

from cero.config import load_config
from cero.data.prepare import PreparedData
from cero.errors import RewardError, UserError
from cero.training.preflight.prompts import first_opening
from tests.agents.scripted import ADD, chat, client, table

PROGRAM = """
import json, os, subprocess, sys, time, urllib.request
row = json.load(sys.stdin)
body = json.dumps({"model": os.environ["OPENAI_MODEL"], "messages": [{"role": "user", "content": row["prompt"]}]})
key = {"Authorization": "Bearer " + os.environ["OPENAI_API_KEY"]}
child = subprocess.Popen(["sleep", "600"])
print(child.pid, file=open(row["pids"], "a"), flush=True)
urllib.request.urlopen(urllib.request.Request(os.environ["OPENAI_BASE_URL"] + "/chat/completions", body.encode(), key))
print("Some log.", os.environ["GREETING"] + row["last"], sep="\\n")
"""


def returning(result):
    def agent(base_url, api_key):
        chat(base_url, api_key, "Go.")
        return result

    return agent


@pytest.mark.parametrize(
    ("result", "overrides", "reward"),
    [
        (None, [], 1),
        ("4", [], 0),
        ("It is 3.", [], 1),
        (0.25, [], 0.25),
        (False, [], 0),
        (0.25, ["reward.functions=[math, {function: environment, weight: 0}]"], 1),
        (0.25, ["reward.functions=[math, environment]"], 1.25),
    ],
)
def test_a_number_is_the_reward_text_is_the_answer_and_none_is_the_last_reply(result, overrides, reward):
    with table(returning(result), "3", *overrides) as agent:
        assert agent.play()[1].reward == reward


@pytest.mark.parametrize(
    ("result", "overrides", "cause"),
    [
        (float("nan"), [], "Return the reward as a finite number"),
        ({"reward": 1}, [], "Return the reward as a finite number"),
        (0.0, ["reward.functions=[math]"], "would ignore it"),
    ],
)
def test_a_result_that_cannot_be_used_stops_the_run(result, overrides, cause):
    with table(returning(result), "3", *overrides) as agent, pytest.raises(RewardError, match=cause):
        agent.play()


def test_it_gets_what_it_asks_for_and_a_key_that_ends_with_it():
    got = []

    def agent(base_url, api_key, model, seed, prompt, level) -> float:
        assert [each.id for each in client(base_url, api_key).models.list()] == [model]
        got.append((base_url, api_key, seed, prompt, level))
        chat(base_url, api_key, prompt)
        return level

    with table(agent, "3") as played:
        [group] = played.collect(played.order(count=2, gold="", level=7))
        assert played.config.reward.uses_environment
        with pytest.raises(openai.AuthenticationError):
            chat(*got[0][:2], "Again")
    assert group.rewards == [7, 7] and got[0][1] != got[1][1] and got[0][2:] == got[1][2:] == (5, "Go.", 7)
    assert got[0][0].startswith("http://127.0.0.1:")


@pytest.mark.parametrize(("crashes", "failure"), [(2, ""), (3, "ConnectionError: broken")])
def test_a_lost_connection_is_retried_and_only_the_last_attempt_counts(crashes, failure):
    keys = []

    def agent(base_url, api_key):
        keys.append(api_key)
        chat(base_url, api_key, "Go.")
        if len(keys) <= crashes:
            raise ConnectionError("broken")

    with table(agent, "3") as played:
        rollout, verdict = played.play()
        assert len({row.seed for row in played.collector.engine.rows}) == 1
    assert (rollout.failure, verdict.scored, rollout.episode.retries) == (failure, not failure, 2)
    assert len(set(keys)) == 3 and rollout.sampled_tokens == 2


def test_an_agent_that_hangs_is_left_out_but_waiting_for_the_model_is_not_its_time():
    async def agent(base_url, api_key, hangs):
        await (asyncio.Event().wait() if hangs else asyncio.to_thread(chat, base_url, api_key, "Go."))

    def slowly(_):
        threading.Event().wait(2.5)
        return "3"

    with table(returning(None), "3") as played:  # the client's first call imports much
        played.play()
    with table(agent, slowly, "environment.timeout_seconds=1.5", "environment.retries=0") as played:
        hung, patient = played.collect(played.order(hangs=True), played.order(hangs=False))
    assert "environment.timeout_seconds" in hung.rollouts[0].failure and patient.successes == 1


def test_an_agent_handles_a_full_context_in_its_own_way():
    def agent(base_url, api_key):
        with pytest.raises(openai.BadRequestError, match="maximum context length is 300 tokens") as refused:
            chat(base_url, api_key, "long " * 100)
        assert refused.value.code == "context_length_exceeded"
        chat(base_url, api_key, "short")

    with table(agent, "3", context=300) as played:
        rollout, verdict = played.play()
    assert verdict.success and rollout.episode.model_calls == 1


@pytest.mark.parametrize(
    ("limits", "context"),
    [(["environment.max_turns=3"], 999), (["rollout.max_new_tokens=6"], 999), ([], 180)],
)
def test_an_agent_that_runs_into_a_limit_is_cut_off_and_not_left_out(limits, context):
    def agent(base_url, api_key):
        messages = ["Go."]
        while True:
            messages += [chat(base_url, api_key, *messages).model_dump(), "Again."]

    with table(agent, "3", *limits, "reward.score_truncated=true", context=context) as played:
        rollout, verdict = played.play()
    assert rollout.truncated and not (rollout.failure or rollout.episode.retries)
    assert verdict.scored and verdict.reward == 0 and rollout.episode.model_calls == 3


def test_a_command_gets_its_row_and_leaves_no_process(tmp_path):
    command = {"command": [sys.executable, "-c", PROGRAM], "env": {"GREETING": " "}}
    lasts = ["{'reward': 0.5}\nDone.", '{"answer": 4}', "3", "Done."]
    with table(command, "3") as played:
        groups = played.collect(*(played.order(last=last, pids=str(tmp_path / "pids")) for last in lasts))
        pids = (tmp_path / "pids").read_text().split()
        assert len(pids) == 4 and not any(psutil.pid_exists(int(pid)) for pid in pids)
    assert [group.rewards for group in groups] == [[0.5], [0], [1], [1]]


def test_the_first_call_is_tried_without_a_model():
    async def blocks_the_loop(base_url, api_key, prompt):
        chat(base_url, api_key, prompt, tools=[ADD])

    def first(agent, **options):
        with table(agent, "3", **options) as played:
            _, opened = first_opening(played.task, PreparedData([played.order().prompt]), 4000)
            assert not played.collector.engine.rows
            return played.tokenizer.decode(opened.token_ids)

    assert '"name": "add"' in first(blocks_the_loop)
    for agent, options, cause in [
        (blocks_the_loop, {"template": "llama3"}, "ignores tools.*environment.calls=plain"),
        (lambda base_url, api_key: None, {}, "got no reply"),
        (lambda base_url, api_key, question: None, {}, "question"),
        (lambda prompt: None, {}, "`base_url` and `api_key`"),
        (
            lambda base_url, api_key: chat(base_url, api_key, "A", logprobs=True),
            {},
            "logprobs",
        ),
        ({"command": ["no-such-program --flag"]}, {}, "was not found"),
    ]:
        with pytest.raises(UserError, match=cause):
            first(agent, **options)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("{agent: 'a:b', tools: [calc]}", "runs its own tools"),
        ("{agent: 'a:b', thread: main}", "thread does not go"),
        ("{agent: {command: []}}", "command: \\[program"),
        ("{agent: ''}", "module:function"),
        ("{tools: [calc], endpoint: {max_body_mib: 1}}", "without an agent"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises(UserError, match=cause):
        load_config("tiny.yaml", [f"environment={settings}"])


def test_a_commands_secrets_are_not_written_down():
    agent = {"command": ["run", "--token", "hunter2"], "env": {"SEARCH": "swordfish"}}
    config = load_config("tiny.yaml", [f"environment.agent={json.dumps(agent)}"])
    assert not any(secret in config.model_dump_json() for secret in ("hunter2", "swordfish"))
    assert "auth:log_in" in load_config("tiny.yaml", ["environment.agent=auth:log_in"]).model_dump_json()


def test_an_agent_that_keeps_calling_past_its_limit_is_ended():
    def agent(base_url, api_key):
        while True:
            with suppress(openai.BadRequestError):
                chat(base_url, api_key, "Go.")

    with table(agent, "3", "environment.max_turns=2") as played:
        rollout, verdict = played.play()
    assert rollout.truncated and verdict.scored and verdict.reward == 0


def test_a_limit_that_one_of_several_calls_meets_is_a_cut_off():
    def agent(base_url, api_key):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda text: chat(base_url, api_key, text), "ABC"))

    with table(agent, "x" * 3000, "environment.max_turns=2", "rollout.max_new_tokens=9000") as played:
        rollout, verdict = played.play()
    assert verdict.scored and verdict.reward == 0 and not rollout.episode.retries


@pytest.mark.parametrize("crashes", [False, True])
def test_a_vote_of_one_token_is_no_limit_of_the_trainers(crashes):
    def agent(base_url, api_key) -> float:
        chat(base_url, api_key, "Right? Y or N", max_tokens=1)
        return 1 / (not crashes)

    with table(agent, "Yes") as played:
        rollout, verdict = played.play()
    assert (verdict.reward == 1 and not rollout.truncated, bool(rollout.crash)) == (not crashes, crashes)


@pytest.mark.parametrize(("overrides", "gold"), [([], ""), (["reward.functions=[environment]"], "3")])
def test_words_that_nothing_can_score_count_as_a_crash(overrides, gold):
    with table(returning("3"), "3", *overrides) as played:
        assert "gave no number" in played.play(gold=gold)[0].crash


def test_a_reward_in_trls_style_sees_the_answer_that_the_agent_returns():
    with table(
        returning("Its own words"), "A title", "reward.function=tests.agents.second_opinion:last_length"
    ) as played:
        assert played.play()[1].reward == len("Its own words")


def test_a_last_line_that_may_have_lost_its_start_is_not_passed_over(tmp_path):
    command = {"command": [sys.executable, "-c", PROGRAM], "env": {"GREETING": ""}}
    with table(command, "3") as played, pytest.raises(RewardError, match="Print a shorter one"):
        played.play(last=json.dumps({"reward": 0, "log": "x" * 70_000}), pids=str(tmp_path / "pids"))


def test_a_commands_prompt_is_worded_as_a_functions_is(tmp_path):
    program = f"import sys; open({str(tmp_path / 'row')!r}, 'w').write(sys.stdin.read())"
    with table({"command": [sys.executable, "-c", program]}, "3", "environment.retries=0") as played:
        unworded, worded = [{"role": "user", "content": "Unworded"}], [{"role": "user", "content": "Go."}]
        for columns, prompt in [
            ({"prompt": "Unworded"}, "Go."),
            ({"prompt": unworded}, worded),
            ({"messages": unworded}, "Go."),
        ]:
            played.play(**columns)
            row = json.loads((tmp_path / "row").read_text())
            assert (row["prompt"], row["messages"]) == (prompt, worded)


def test_a_request_that_the_template_cannot_follow_fails_only_its_episode():
    def agent(base_url, api_key):
        chat(base_url, api_key, "A", {"role": "tool", "tool_call_id": "c", "content": "3"})

    with table(agent, "3", template="gemma3") as played:
        assert "chat template refuses" in played.play()[0].failure


def test_no_attempt_begins_while_its_episode_is_put_off():
    began, crash, crashed, attempts = threading.Event(), threading.Event(), threading.Event(), []

    def agent(base_url, api_key, crashes):
        attempts.extend([crashed.is_set()] * crashes)
        if crashes and not crashed.is_set():
            began.set()
            assert crash.wait(60)
            crashed.set()
            raise TimeoutError
        assert began.wait(60)
        chat(base_url, api_key, "Go.")

    with table(agent, "3") as played:
        order = played.order(crashes=True)
        put_off, _ = played.collect(order, played.order(seed=9, crashes=False), enough=1)
        crash.set()
        assert crashed.wait(60)
        threading.Event().wait(0.2)  # in which a retry would begin
        assert attempts == [False]
        [group] = played.collect(replace(order, begun=tuple(put_off.rollouts)), enough=1)
    assert group.successes == 1 and attempts == [False, True]
