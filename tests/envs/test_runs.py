"""Whole runs with tools and environments."""

import asyncio
import itertools
import json
import os
import re
import signal
import sqlite3
import subprocess
import threading
import time
from dataclasses import replace

import psutil
import pytest

import cero
from cero.builtin_tasks.guess import Guess
from cero.cli.main import main
from cero.config import load_config
from cero.errors import TrainingError, UserError
from cero.records import GroupRequest, Sampling
from cero.training.preflight.dry_run import dry_run
from cero.training.setup import start_collector
from cero.training.signals import Stopped
from cero.training.start import train
from cero.user_code import clocks
from cero.user_code.event_loop import shared_loop
from scripts.kill_test import differences
from tests.commands import BIN, PATIENCE_SECONDS, ROOT, needs_two_devices, rows, run, summary, wait_for_step
from tests.envs.agent import ROWS
from tests.envs.staging import Parrot
from tests.envs.table import Table, roll
from tests.setups import opened

pytestmark = pytest.mark.engines
TABLE = (
    "environment.factory=tests.envs.table:Table",
    "reward.functions=[tests.envs.table:totals]",
)
ROLL = "environment.tools=[tests.envs.table:roll]"
GUESS = {"rollout.engine": "transformers", "data.max_prompts": 32, "allocator.budget": 192, "eval.sets": []}


def test_tools_from_python_on_vllm_with_the_math_reward_an_evaluation_and_a_report(agent, world, tmp_path):
    def shape(messages, response):
        assert messages[0]["role"] == "user" and messages[-1]["role"] == "assistant"
        assert response in ("", messages[-1]["content"]) or "<tool_call>" in messages[-1]["content"]
        return len(messages) / 100

    overrides = {
        "output_dir": tmp_path / "run",
        "rollout.engine": "vllm",
        "loss.kl_coefficient": 0.01,
        "lora.rank": 4,
    }
    result = cero.train(agent, eval_data=ROWS[:2], tools=[roll], reward=["math", shape], overrides=overrides)
    steps, samples = rows(result.output_dir), rows(result.output_dir, "samples.jsonl")
    assert all(s["turns_mean"] > 1 and s["tool_calls_mean"] > 0 and s["logprob_gap"] < 1e-4 for s in steps)
    assert {"tool_error_ratio", "environment_failures", "environment_seconds"} < set(steps[0])
    answered = [s for s in samples if s["response"].isdigit()]
    assert answered and all((s["reward"] >= 1) == (s["response"] == s["gold"]) for s in answered)
    assert any(message["role"] == "tool" for sample in samples for message in sample["messages"])
    assert len(rows(result.output_dir, "eval/step-000000.jsonl")[0]["conversations"]) == 2
    with pytest.raises(UserError, match="handed over from Python"):
        cero.evaluate(result, reward="math")
    scores = cero.evaluate(result, tools=[roll], reward="math", overrides={"rollout.engine": "transformers"})
    assert list(scores["sets"]) == ["held_out"]

    (result.output_dir / "samples.jsonl").write_text(
        "".join(
            json.dumps(
                s | {"reward": None, "messages": [*s["messages"], {"role": "tool", "content": "<script>"}]}
            )
            + "\n"
            for s in samples
        )
    )
    assert not main(["report", str(result.output_dir), "--output", str(tmp_path / "report.html")])
    page = (tmp_path / "report.html").read_text()
    assert "roll({&#34;sides&#34;: " in page and "&lt;script&gt;" in page and "<script>" not in page


@pytest.mark.parametrize(
    "overrides",
    [
        (
            *TABLE,
            "rollout.engine=vllm",
            "rollout.carry_over=true",
            "allocator.name=cero_learned",
            "reuse.updates=1",
        ),
        (
            *TABLE,
            "rollout.carry_over=true",
            "environment.concurrency=24",
            "trainer.replay=1",
            "reward.per=batch",
        ),
        (ROLL, "allocator.name=cero", "rollout.carry_over=true", "environment.concurrency=20"),
    ],
    ids=["vllm", "groups", "tools"],
)
def test_an_exact_run_resumes_bit_for_bit_whenever_its_tools_reply(agent, world, tmp_path, overrides):
    def go(name, stop=lambda: False):
        config = load_config(agent, [f"output_dir={tmp_path / name}", "environment.exact=true", *overrides])
        train(config, world, stop)

    go("whole")
    with pytest.raises(Stopped):
        go("broken", lambda: (tmp_path / "broken/metrics.jsonl").read_text().count("\n") == 2)
    go("broken")
    assert differences(tmp_path / "broken", tmp_path / "whole") == []
    assert any(step["stale_token_ratio"] > 0 for step in rows(tmp_path / "whole"))


@pytest.mark.parametrize("allocator", ["dapo", "knapsack", "cero_rounds", "cero_printed"])
def test_a_game_under_the_other_allocators(world, tmp_path, allocator):
    overrides = GUESS | {
        "output_dir": tmp_path,
        "allocator.name": allocator,
        "allocator.budget": 800,
        "trainer.max_steps": 1,
    }
    [step] = rows(cero.train("guess.yaml", overrides=overrides).output_dir)
    assert step["turns_mean"] > 1 and step["response_tokens_mean"] == pytest.approx(
        2 * step["turns_mean"], rel=0.05
    )


def test_rows_need_no_prompt_and_the_length_penalty_counts_only_sampled_tokens(agent, world, tmp_path):
    overrides = {
        "output_dir": tmp_path,
        "trainer.max_steps": 1,
        "environment.max_turns": 2,
        "reward.overlong_tokens": 64,
    }
    data = [{"greeting": "Go 1"}, {"greeting": "Go 1"}, {"greeting": "Go 2", "unused": 1}, {}]
    folder = cero.train(agent, data=data, environment=Parrot, overrides=overrides).output_dir
    [step], samples = rows(folder), rows(folder, "samples.jsonl")
    assert sorted(s["messages"][0]["content"] for s in samples) == ["Go 1", "Go 1", "Go 2", "Hello."]
    assert step["reward/overlong"] == pytest.approx(-step["response_tokens_mean"] / 64)
    assert 0.5 <= step["reward/environment"] <= 1


def test_failed_episodes_count_for_nothing_and_many_in_a_row_stop_the_run_with_a_checkpoint(
    world, tmp_path, capfd
):
    broken = False

    class Sometimes(Guess):
        async def step(self, text):
            if broken or self._hidden % 2:
                raise OSError("the server is down")
            return "", 1.0, True, False, {}

    def breaks(metrics):
        nonlocal broken
        broken = metrics["step"] == 1

    overrides = GUESS | {"output_dir": tmp_path, "allocator.name": "cero_learned", "allocator.budget": 320}
    overrides |= {"environment.retry_seconds": 0, "loss.kl_coefficient": 0.1}
    with pytest.raises(TrainingError, match=r"(?s)64 episodes in a row.*server is down.*saved at step 1"):
        cero.train("guess.yaml", environment=Sometimes, overrides=overrides, on_step=breaks)
    assert "are left out: OSError" in capfd.readouterr().err
    last = [sample for sample in rows(tmp_path, "samples.jsonl") if sample["step"] == 2]
    assert len(last) >= 64 and all("server is down" in sample["failure"] for sample in last)
    assert main(["report", str(tmp_path), "--output", str(tmp_path / "report.html")]) == 0
    broken = False
    cero.train("guess.yaml", environment=Sometimes, overrides=overrides)
    assert len(rows(tmp_path, "samples.jsonl")) == 320
    first = rows(tmp_path)[0]
    assert (first["reward_mean"], first["observed_pass_rate"], first["batch_rollouts"]) == (1, 1, 64)
    assert (
        first["environment_failures"] == first["rollouts_used"] - 64 > 0
        and summary(tmp_path)["rollouts_used"] == 320
    )


def test_running_on_does_not_escape_a_games_penalty(agent, world, tmp_path):
    harsh = type("Harsh", (Parrot,), {"step": lambda *_: ("", -1, True, False, {})})
    overrides = {"output_dir": tmp_path, "trainer.max_steps": 1, "environment.max_turn_tokens": 3}
    cero.train(agent, data=[{"greeting": "Go 1"}] * 4, environment=harsh, tools=[roll], overrides=overrides)
    [step] = rows(tmp_path)
    assert 0 < step["truncated_ratio"] < 1
    assert step["reward_mean"] == pytest.approx(-1 - step["truncated_ratio"])


def test_copies_of_a_prompt_are_problems_and_a_graded_groups_environments_are_closed(agent, world, tmp_path):
    made, unclosed = [], []

    class Noted(Parrot):
        def reset(self):
            made.append(self)
            unclosed.append(sum(not hasattr(each, "closed") for each in made))
            return "", {}

        def close(self):
            time.sleep(0.02)
            self.closed = True

    overrides = {
        "output_dir": tmp_path,
        "allocator.group_size": 2,
        "allocator.budget": 32,
        "environment.concurrency": 2,
    }
    data = [{"prompt": "Go 1"}] * 16
    cero.train(
        agent,
        data=data,
        environment=Noted,
        reward=lambda environment: hasattr(environment, "closed"),
        overrides=overrides,
    )
    assert len({sample["prompt_index"] for sample in rows(tmp_path, "samples.jsonl")}) == 16
    assert rows(tmp_path)[0]["reward_mean"] == 0 and max(unclosed) <= 2 and all(each.closed for each in made)


@pytest.mark.parametrize(
    ("overrides", "most_open"),
    [
        ({}, 4),
        ({"environment.thread": "main"}, 4),
        ({"reward.per": "batch"}, 16),
        ({"environment.exact": True}, 4),
    ],
    ids=["own", "main", "batch", "exact"],
)
def test_a_reward_in_trls_style_reads_its_environments_on_their_thread_and_few_are_open(
    agent, world, tmp_path, capfd, overrides, most_open
):
    unclosed, counts = set(), []

    class Stored(Parrot):
        def reset(self):
            self.base = sqlite3.connect(":memory:")
            unclosed.add(self)
            counts.append(len(unclosed))
            return "", {}

        def close(self):
            unclosed.discard(self)

    def stored(environments, **_):
        time.sleep(0.05)
        return [each.base.execute("select 0.25").fetchone()[0] for each in environments]

    limits = {"allocator.group_size": 4, "allocator.budget": 16, "environment.concurrency": 3}
    overrides = limits | {"output_dir": tmp_path, "reward.score_truncated": True} | overrides
    cero.train(agent, data=[{"prompt": "Go 1"}] * 4, environment=Stored, reward=stored, overrides=overrides)
    assert rows(tmp_path)[0]["reward_mean"] == 0.25 and max(counts) == most_open
    assert ("beyond environment.concurrency" in capfd.readouterr().err) == (most_open == 16)


def test_an_async_tool_that_blocks_stops_the_run_with_a_checkpoint(agent, world, tmp_path, monkeypatch):
    gate = threading.Event()
    gate.set()

    async def roll(sides: int) -> int:
        """Rolls a die.

        Args:
            sides: How many it has.
        """
        if not gate.is_set():
            monkeypatch.setattr(clocks, "GRACE_SECONDS", 0.2)
        return int(gate.wait())

    overrides = {"output_dir": tmp_path, "environment.timeout_seconds": 0.5}
    try:
        with pytest.raises(TrainingError, match=r"(?s)'roll' has run for.*plain `def`.*saved at step 1"):
            cero.train(agent, tools=[roll], overrides=overrides, on_step=lambda _: gate.clear())
    finally:
        gate.set()


def test_a_carried_group_is_graded_only_once_it_has_all_its_environments_back(agent, world):
    config = load_config(agent, [*TABLE, "environment.max_turns=1", "environment.concurrency=1"])
    with opened(config, world) as inputs:
        collector = start_collector(inputs, world)
        collector.engine.wake(inputs.source.load().state_dict().items())
        first, second = (GroupRequest(inputs.data.train[n], 2, 100 * n) for n in range(2))
        [whole], _ = collector.collect([second], Sampling(64, 1.0))
        groups, _ = collector.collect(
            [first, replace(second, begun=tuple(whole.rollouts))], Sampling(64, 1.0), enough=1
        )
    assert groups[1].rewards == whole.rewards


@pytest.fixture
def collect(agent, world):
    def go(tool, *overrides, watch=lambda engine: None, new_tokens=64):
        config = load_config(
            agent, ["environment.tools=['<python>:roll']", "rollout.engine=vllm", *overrides]
        )
        with opened(config, world, objects={"<python>:roll": tool}) as inputs:
            collector = start_collector(inputs, world)
            try:
                collector.engine.wake(
                    (n, w.to(world.device)) for n, w in inputs.source.load().state_dict().items()
                )
                watch(collector.engine)
                orders = [GroupRequest(prompt, 4, 100 * n) for n, prompt in enumerate(inputs.data.train)]
                return [
                    r for g in collector.collect(orders, Sampling(new_tokens, 1.0))[0] for r in g.rollouts
                ]
            finally:
                collector.engine.close()

    return go


def test_the_others_go_on_while_one_tool_waits_and_no_earlier_turn_is_read_again(collect):
    calls, others_have_moved, reread = itertools.count(), asyncio.Event(), []

    async def roll(sides: int) -> str:
        """Rolls a die.

        Args:
            sides: How many it has.
        """
        if next(calls) == 0:
            await others_have_moved.wait()
        return "1" * 80

    def watch(engine):
        step = (inner := engine._llm.llm_engine).step

        def noted():
            for output in (outputs := step()):
                if (results := len(output.prompt_token_ids) // 80) >= 2:
                    shared_loop().call_soon_threadsafe(others_have_moved.set)
                if results:
                    reread.append(len(output.prompt_token_ids) - output.num_cached_tokens)
            return outputs

        inner.step = noted

    limits = ("rollout.max_new_tokens=256", "environment.timeout_seconds=120")
    rollouts = collect(roll, *limits, watch=watch, new_tokens=256)
    assert not any("longer than" in m["content"] for r in rollouts for m in r.episode.messages)
    assert (
        others_have_moved.is_set() and max(reread) < 80 + 10 + 32
    )  # the result, its frame and part of a block


def test_a_turns_limit_is_not_the_episodes(collect):
    overrides = ("rollout.engine=transformers", "environment.max_turns=9")
    rollouts = collect(roll, *overrides, "environment.max_turn_tokens=6", new_tokens=24)
    assert 12 < max(len(r.token_ids) for r in rollouts) <= 24 and any(r.truncated for r in rollouts)
    rollouts = collect(roll, *overrides, "environment.max_turn_tokens=3")
    assert max(len(r.token_ids) for r in rollouts) == 3 and all(r.episode.tool_calls == 0 for r in rollouts)


def test_the_dry_run_prints_an_episode_and_refuses_an_environment_that_cannot_open_one(agent, tmp_path):
    report = "\n".join(dry_run(load_config(agent, [f"output_dir={tmp_path}", *TABLE]), None))
    assert re.search(
        r"roll:<\|im_start\|>uGo 0 \d.*a\[the model's turn\]<\|im_end\|>.*\[its result\]", report, re.DOTALL
    )
    with pytest.raises(UserError, match=r"cannot open an episode.*'prompt'"):
        list(
            dry_run(load_config(agent, [f"output_dir={tmp_path}", *TABLE, "data.train=builtin:seeds"]), None)
        )


def test_an_environment_that_ignores_its_seed_is_warned_of_and_one_without_a_reward_is_refused(
    agent, world, tmp_path, capfd
):
    clock = itertools.count()
    unseeded = type(
        "Unseeded", (Table,), {"reset": lambda self: setattr(self, "total", 0) or f" {next(clock)}"}
    )
    cero.train(agent, environment=unseeded, overrides={"output_dir": tmp_path, "trainer.max_steps": 1})
    assert (
        "opens differently under one seed" in capfd.readouterr().err
        and rows(tmp_path)[0]["logprob_gap"] < 1e-4
    )
    with pytest.raises(UserError, match="no `get_reward`"):
        cero.train(
            agent,
            environment=type("Mute", (), {"reset": lambda _: None}),
            overrides={"output_dir": tmp_path / "b"},
        )


def test_ctrl_c_saves_and_ends_the_tools_processes(agent, environment, tmp_path):
    tools = json.dumps(["tests.envs.table:roll", "python"])
    command = [BIN / "cero-train", "--config", agent, f"output_dir={tmp_path}", f"environment.tools={tools}"]
    command += ["allocator.budget=100000", "rollout.carry_over=true", "checkpoint.every_steps=null"]
    with subprocess.Popen(
        command, env=environment, cwd=ROOT, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        wait_for_step(process, tmp_path, 1)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        said = process.communicate(timeout=PATIENCE_SECONDS)[1]
    assert "saved at step" in said and "Traceback" not in said and any((tmp_path / "checkpoints").iterdir())
    assert children and all(child.status() == "zombie" for child in psutil.wait_procs(children, 10)[1])


@needs_two_devices
@pytest.mark.parametrize(
    "overrides",
    [
        (*TABLE, "rollout.tensor_parallel=2", "rollout.engine=vllm"),
        (
            "environment.factory=tests.envs.table:StuckOnOneRank",
            "environment.timeout_seconds=1",
            "environment.retries=0",
        ),
    ],
    ids=["tensor_parallel", "slow_tools_on_one_rank"],
)
def test_two_ranks(agent, warm_environment, tmp_path, overrides):
    command = [
        BIN / "cero-train",
        "--config",
        agent,
        "--nproc=2",
        f"output_dir={tmp_path}",
        "rollout.carry_over=true",
    ]
    run([*command, "allocator.group_size=2", *overrides], warm_environment, cwd=ROOT)
    steps = rows(tmp_path)
    assert summary(tmp_path)["rollouts_used"] == 160 and max(step["logprob_gap"] for step in steps) < 1e-4
    assert (sum(step["environment_failures"] for step in steps) > 0) == ("Stuck" in overrides[0])
