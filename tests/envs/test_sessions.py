"""Environments: their state, their random numbers and their failures."""

import asyncio
import itertools
import random
import sqlite3
import threading
from random import random as imported_random

import numpy as np
import pytest
from scipy import stats

from cero import ToolUnavailableError
from cero.errors import UserError
from cero.user_code.event_loop import in_background
from examples.textarena_game import GuessTheNumber
from tests.envs.staging import Parrot, add, returning, staged


class Dice:
    def reset(self, seed):
        random.seed(seed)
        np.random.seed(seed)
        return "Roll.", {"suffix": "Say anything."}

    def step(self, text):
        return f"{random.randrange(10**6)} {imported_random()} {np.random.rand()}", 0, False, False, {}


class AsyncDice(Dice):
    async def step(self, text):
        await asyncio.sleep(0)
        return super().step(text)


class Tally:
    """In TRL's style. Its connection refuses every thread but the one that made it."""

    def reset(self, **row) -> str:
        self.row, self.count, self.base = row, 0, sqlite3.connect(":memory:")
        row["notes"].append("seen")
        return f" Reach {random.randrange(10**6)}."

    def step(self, by: int) -> int:
        """Counts up.

        Args:
            by: How far.
        """
        if by < 0:
            raise ValueError("Only upwards.")
        self.count += self.base.execute("select ?", [by]).fetchone()[0]
        return self.count

    async def get_reward(self):
        return self.count


@pytest.mark.parametrize("game", [Dice, AsyncDice])
def test_each_episode_has_the_global_generators_to_itself(game):
    before, original = (random.getstate(), np.random.get_state()[1].tolist()), random.randrange
    with staged(factory=game) as script:
        episodes = {seed: script.episode(seed=seed) for seed in (1, 2)}
        own = {seed: (random.Random(seed), np.random.RandomState(seed)) for seed in episodes}
        for seed in (1, 2, 2, 1):
            python, numpy = own[seed]
            assert (
                episodes[seed].say("x").heard == f"{python.randrange(10**6)} {python.random()} {numpy.rand()}"
            )
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before and random.randrange is original
    assert episodes[1].episode.opening[0]["content"].endswith("Roll.\nSay anything.")


def test_scipy_draws_from_the_episodes_generator_too():
    def draws():
        return str([stats.norm.rvs(), frozen.rvs(), stats.poisson(99).rvs(), stats.dirichlet.rvs([1, 1])])

    class Noisy(Parrot):
        def step(self, text):
            return draws(), 0, False, False, {}

        def reset(self, seed):
            np.random.seed(7)
            return "Go.", {}

    frozen = stats.expon(2)
    with staged(factory=Noisy) as script:
        heard = {acting.say("x").heard for acting in [script.episode(seed=1), script.episode(seed=2)]}
    np.random.seed(7)
    assert heard == {draws()}


def test_a_group_starts_from_one_state_and_shares_neither_state_nor_history():
    with staged(factory=Tally) as script:
        first, second, other = (script.episode(seed=seed, notes=[]) for seed in (1, 1, 2))
        assert first.text == second.text != other.text and "Go. Reach" in first.text
        assert [first.call("step", '{"by": 2}').heard, second.call("step", '{"by": 3}').heard] == ["2", "3"]
        assert first.call("step", '{"by": -1}').heard == "Error: ValueError: Only upwards."
        assert first.say("Done.").episode.reward == 2 and len(second.episode.messages) == 2
        assert first.session.environment.row == {"notes": ["seen"]} and first.prompt.problem.row.columns == {
            "notes": []
        }


def test_a_rows_own_seed_fixes_its_state():
    with staged(factory=Dice) as script:
        heard = set()
        for visit, cell in enumerate((7, " 7", 7.0)):
            acting = script.episode(seed=visit)
            acting.prompt.problem.row.columns["seed"] = cell
            acting.session = acting.new_session()
            heard.add(acting.say("x").heard.split()[0])
    assert heard == {str(random.Random(7).randrange(10**6))}


def test_a_real_textarena_game_is_won_by_halving_beside_another():
    with staged("environment.max_turns=10", factory=GuessTheNumber) as script:
        acting, twin, (least, most) = script.episode(""), script.episode(""), (1, 20)
        while acting.rollout.unfinished:
            move = f"[{(guess := (least + most) // 2)}]"
            script.episode("", seed=guess + 1)
            assert acting.say(move).text == twin.say(move).text
            assert not acting.rollout.unfinished or "Guess The Number" not in acting.heard
            least, most = (guess + 1, most) if "higher" in acting.heard else (least, guess - 1)
    assert (acting.episode.reward, acting.episode.failure) == (1, "")


def flaky(failing_calls, error=OSError):
    calls = itertools.count()

    class Flaky(Dice):
        def step(self, text):
            if next(calls) in failing_calls:
                raise error("the server is down")
            return super().step(text)

    return Flaky


def test_a_failure_is_retried_in_a_new_environment_that_is_played_the_turns_so_far():
    def text(game):
        with staged(factory=game) as script:
            acting = script.episode().say("a").say("b").say("c")
            return acting.text, acting.episode.retries

    assert text(flaky({2})) == (text(Dice)[0], 1)


def test_an_environment_that_answers_otherwise_the_second_time_starts_its_episode_over():
    clock = itertools.count()

    class Ticking(Parrot):
        def step(self, text):
            return str(next(clock)), 1, False, False, {}

    with staged(factory=Ticking) as script:
        acting = script.episode().say("a").say("b")
        acting.session = acting.new_session()
        assert acting.proceed().episode.turns == 0 and acting.rollout.sampled_tokens == 0
        assert acting.say("a", cut_off=True).episode.reward == 0


def test_an_ended_episode_gets_its_environment_back_for_the_reward():
    with staged(factory=Tally) as script:
        acting = script.episode(notes=[]).call("step", '{"by": 2}').call("step", '{"by": 5}').say("Done.")
        ended, acting.session = acting.rollout, acting.new_session()
        assert acting.proceed().rollout is ended and acting.session.environment.count == 7


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda _, text: 1 / 0, "ZeroDivisionError"),
        (lambda _, text: exit(3), "SystemExit(3)"),
        (lambda _, text: next(iter(())), "StopIteration"),
        (lambda _, text: ("x", 1, False, {}), "terminated, truncated"),
        (lambda _, text: ("x", float("nan"), False, False, {}), "finite"),
        (lambda _, text: ([0], 1, False, False, {}), "neither text nor an image"),
    ],
)
def test_a_failure_that_lasts_is_recorded_and_is_no_reward(step, cause):
    with staged(factory=type("Broken", (Parrot,), {"step": step})) as script:
        acting = script.episode().say("a")
    assert cause in acting.episode.failure and not acting.rollout.unfinished
    assert (acting.episode.reward, acting.episode.retries) == (None, 2)
    assert (acting.episode.messages, acting.episode.turns) == ([{"role": "assistant", "content": "a"}], 1)


@pytest.mark.parametrize("error", [ToolUnavailableError, ConnectionRefusedError])
def test_a_tools_outage_is_not_held_against_the_model(error):
    def wrapped():
        try:
            raise error("down")
        except error as cause:
            raise RuntimeError("the client gave up") from cause

    with staged(tools=[returning(wrapped)]) as script:
        episode = script.episode().call("fetch", "{}").episode
    assert "gave up" in episode.failure and episode.tool_outcomes == [["fetch", episode.failure]]


def test_a_tool_that_hangs_is_left_behind_and_a_game_that_hangs_has_failed():
    never = threading.Event()
    hanging = type("Hanging", (Parrot,), {"step": lambda *_: never.wait()})
    limits = ("environment.timeout_seconds=1", "environment.retries=0")
    with staged(*limits, tools=[returning(never.wait), add], factory=hanging) as script:
        acting = script.episode()
        assert acting.call("fetch", "{}").heard == "Error: the call took longer than 1 seconds"
        assert acting.call("add", '{"a": 1}').heard == "1"
        assert "longer than" in acting.say("move").episode.failure
    never.set()


def test_a_tool_that_hangs_does_not_cost_the_environment_its_thread():
    never = threading.Event()
    with staged("environment.timeout_seconds=1", tools=[returning(never.wait)], factory=Tally) as script:
        acting = script.episode(notes=[])
        assert "took longer" in acting.call("fetch", "{}").heard
        assert acting.call("step", '{"by": 2}').heard == "2"
    never.set()


@pytest.mark.parametrize(("thread", "heard"), [("own", "Error: ProgrammingError"), ("main", "7")])
def test_a_tool_can_have_the_thread_that_made_its_connection(thread, heard):
    base = sqlite3.connect(":memory:")
    tool = returning(lambda: base.execute("select 7").fetchone()[0])
    with staged(f"environment.thread={thread}", tools=[tool]) as script:
        assert script.episode().call("fetch", "{}").heard.startswith(heard)


def test_an_episode_that_takes_too_long_in_all_has_failed_and_is_closed():
    closed = []

    class Slow(Parrot):
        async def step(self, text):
            await asyncio.sleep(0.1)
            return super().step(text)

        async def close(self):
            closed.append(await asyncio.sleep(0.1))

    with staged("environment.max_episode_seconds=0.3", "environment.max_turns=50", factory=Slow) as script:
        acting = script.episode(limit=10**5)
        while acting.rollout.unfinished:
            acting.say("a")
        assert "environment.max_episode_seconds" in acting.episode.failure and not acting.episode.retries
    assert len(closed) == 2 or not acting.episode.turns  # one is the example that a run looks at first


def test_after_their_common_start_episodes_draw_their_own_numbers():
    drawing = type("Drawing", (Parrot,), {"step": lambda *_: (str(random.random()), 0, False, False, {})})
    with staged(factory=drawing) as script:
        assert len({script.episode(seed=1, number=number).say("x").heard for number in (0, 0, 1)}) == 2


def test_a_tool_that_is_cancelled_has_failed_and_one_under_way_ends_with_the_run():
    began, ended = threading.Event(), threading.Event()

    async def wait(forever: bool) -> None:
        """Waits.

        Args:
            forever: Or not at all.
        """
        if not forever:
            raise asyncio.CancelledError
        began.set()
        try:
            await asyncio.Event().wait()
        finally:
            ended.set()

    with staged(tools=[wait]) as script:
        assert "cancelled" in script.episode().call("wait", '{"forever": false}').episode.failure
        acting = script.episode()
        acting.proceed = lambda: in_background(acting.session.proceed(acting.rollout))
        acting.call("wait", '{"forever": true}')
        began.wait()
    assert ended.is_set()


ONE = Parrot()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tools": [lambda x: x]}, "docstring"),
        ({"tools": [add, add]}, "2 tools are named 'add'"),
        ({"tools": add}, "Give a list"),
        ({"tools": [7]}, "Give a function"),
        ({"tools": ["nowhere:tool"]}, "cannot import"),
        ({"tools": ["<python>:add"]}, "handed over from Python"),
        ({"tools": [{"mcp": "server.py"}]}, "is no tool"),
        ({"tools": [{"mcp": ["/no/such/server"]}]}, "did not start"),
        ({"factory": ONE}, "not one of its objects"),
        ({"factory": lambda: ONE}, "one object every time"),
        ({"factory": lambda size: Parrot()}, "without parameters"),
        ({"factory": dict}, "no `reset`"),
        ({}, "does nothing without tools"),
    ],
)
def test_what_is_no_tool_or_environment_is_refused(given, message):
    with pytest.raises(UserError, match=message), staged(**given):
        pass
