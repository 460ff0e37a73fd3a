from dataclasses import replace

import numpy as np
import pytest

from cero.batch.reuse_control import ReuseControl
from cero.batch.reuse_guard import ReuseGuard
from cero.config import load_config
from cero.errors import UserError
from cero.records import Group, Rollout, Verdict

AUTO = load_config("maze_reuse.yaml")


def batch(rate, entropy=0.5, worth=(0.0, 1.0)):
    """64 groups of one, of which exactly this share succeeds."""
    rollout = Rollout(np.zeros(4, np.int32), np.full(4, -entropy, np.float32))
    wins = np.arange(64) < round(64 * rate)
    return [Group([1], [rollout], [Verdict(worth[int(won)], bool(won))], [0.5]) for won in wins]


def alarms(before, after, chosen=False, **options):
    guard = ReuseGuard()
    for step in [before] * 12 + [after] * 12:
        guard.watch(batch(*step, **options), chosen=chosen)
    return guard.alarms


@pytest.mark.parametrize("worth", [(0.0, 1.0), (-30.0, -20.0)])
@pytest.mark.parametrize(
    ("after", "count"), [((0.1, 0.7), 1), ((0.1, 0.5), 0), ((0.4, 2.0), 0), ((0.33, 0.7), 0), ((0.8, 0.2), 0)]
)
def test_only_a_large_fall_in_reward_with_a_rise_in_entropy_is_a_break(after, count, worth):
    assert alarms((0.4, 0.5), after, worth=worth) == count


def findings(steps):
    found, guard = [], ReuseGuard()
    for step in steps:
        saved, guard = guard.state_dict(), ReuseGuard()
        guard.load_state_dict(saved)
        found.append(guard.watch(batch(*step), chosen=False))
    return [finding for finding in found if finding]


@pytest.mark.parametrize("rate", [0, 1 / 64])
def test_scattering_is_found_while_the_reward_is_at_its_floor(rate):
    [finding] = findings((rate, entropy) for entropy in np.linspace(1.8, 3.8, 11))
    assert "at its floor" in finding.text and not finding.is_collapse


def test_a_sure_model_that_gains_a_little_entropy_is_not_scattering():
    assert findings([(1 / 64, 0.05)] * 6 + [(1 / 64, 0.4)] * 20) == []


@pytest.mark.parametrize(("rate", "count"), [(0, 1), (1 / 6, 1), (1 / 3, 1), (0.8, 0), (1, 0)])
def test_a_collapse_is_reported_once_if_most_responses_are_wrong(rate, count):
    found = findings([(0, 1.8)] * 6 + [(rate, 0.1)] * 60)
    assert [finding.is_collapse for finding in found] == [True] * count


def test_a_collapse_keeps_the_failures_and_the_rate():
    control = ReuseControl()
    for step in [(0, 1.8)] * 6 + [(1 / 6, 0.1)] * 12:
        last = control.step(batch(*step), AUTO, 1.0)
    assert (last.rate_share, last.is_recovering, control.metrics()) == (1, False, {"reuse_alarms": 1})


def test_small_advantages_are_thinned_only_during_reuse_and_without_a_kl_term():
    with_kl = load_config("maze_reuse.yaml", ["loss.kl_coefficient=0.01"])
    cases = [(AUTO, 1), (AUTO, 5), (with_kl, 1), (load_config("maze_learned.yaml"), 1)]
    shares = [ReuseControl().step(batch(0.5), config, seen).thin_share for config, seen in cases]
    assert shares == [0.15, 0, 0, 0]


def test_a_fall_within_the_noise_is_no_break():
    assert alarms((2 / 64, 0.5), (1 / 64, 0.7)) == 0


def test_an_allocator_that_turns_to_uncertain_prompts_is_no_break():
    assert [alarms((0.9, 0.2), (0.4, 0.5), chosen) for chosen in (False, True)] == [1, 0]
    assert alarms((0.9, 0.2), (0.05, 0.5), chosen=True) == 1


@pytest.mark.parametrize(
    ("config", "rate_share", "mend"),
    [(AUTO, 0.5, "now 0.5 times"), (load_config("maze_learned.yaml"), 1, "Halve optimizer.lr")],
)
def test_a_break_is_named_and_under_auto_halves_the_rate_also_across_a_resume(
    config, rate_share, mend, monkeypatch
):
    said, control = [], ReuseControl()
    monkeypatch.setattr(
        "cero.batch.reuse_control.logger.warning", lambda text, *parts: said.append(text % parts)
    )
    for step in [(0.4, 0.5)] * 12 + [(0.05, 0.7)] * 12:
        saved, control = control.state_dict(), ReuseControl()
        control.load_state_dict(saved)
        last = control.step(batch(*step), config, 1.0)
    assert last.rate_share == rate_share and control.metrics() == {"reuse_alarms": 1}
    failure = replace(batch(0)[0], advantages=[-0.1])
    assert last.trained([failure])[0].advantages == [0 if config.reuse.auto else -0.1]
    assert len(said) == 1 and "reward fell from 0.4" in said[0] and mend in said[0]


def test_reuse_fades_into_grpo_whose_rate_rises_as_adam_catches_up():
    control = ReuseControl()
    steps = [control.step(batch(0.5), AUTO, seen) for seen in (1, 2, 2.5, 3, 3.9, 4, 5)]
    assert [step.settings.updates for step in steps] == [4, 4, 3, 2, 1, 0, 0]
    assert [step.groups[0].advantages for step in steps] == [[0.5]] * 5 + [None] * 2
    assert [step.rate_share for step in steps] == pytest.approx(
        [1] * 5 + [(1 / 20) ** 0.5, (2 / 21) ** 0.5], rel=0.01
    )
    assert [control.step([], AUTO, 9).rate_share for _ in range(500)][-1] > 0.98


@pytest.mark.parametrize("baseline", ["posterior", "group"])
def test_further_updates_wait_for_groups_that_have_something_to_teach(baseline):
    def pair(reward):
        rollouts = [batch(0)[0].rollouts[0]] * 2
        advantages = [reward, -0.1] if baseline == "posterior" else None
        return Group([1], rollouts, [Verdict(reward, False), Verdict(0.0, False)], advantages)

    control, updates = ReuseControl(), []
    for informative in (0, 1, 1, 0, 3, 5, 0):
        saved, control = control.state_dict(), ReuseControl()
        control.load_state_dict(saved)
        groups = [pair(0.3)] * informative + [pair(0.0)] * 10
        updates.append(control.step(groups, AUTO, 1.0).settings.updates)
    assert updates == [0, 0, 1, 1, 2, 4, 4]


def test_reuse_that_was_set_by_hand_never_fades_and_groups_of_one_keep_their_baseline():
    by_hand, auto = (load_config("maze_learned.yaml", [f"reuse.auto={on}"]) for on in ("false", "true"))
    steps = [ReuseControl().step(batch(0.5), config, 100) for config in (by_hand, auto)]
    assert [(step.settings.updates, step.groups[0].advantages) for step in steps] == [(4, [0.5]), (0, [0.5])]


@pytest.mark.parametrize("name", ["tiny.yaml", "demo.yaml", "guess.yaml", "qwen3_4b.yaml"])
def test_the_one_setting_means_the_same_on_any_task_and_yields_to_what_is_set(name):
    config = load_config(name, ["reuse.auto=true"])
    assert (config.allocator.name, config.allocator.passes_in_pairs, config.reuse.updates) == (
        "uniform",
        2,
        4,
    )
    assert (config.loss.baseline, config.loss.posterior_scale) == ("posterior", 0.25)
    assert config.loss.confidence_penalty == 0.4
    assert config.allocator.prior == (0.1, 0.1)
    own = load_config(name, ["reuse.auto=true", "allocator.name=cero", "reuse.updates=2"])
    assert (own.allocator.name, own.reuse.updates) == ("cero", 2)
    assert load_config(name, ['reuse.auto="false"']) == load_config(name)
    with pytest.raises(UserError, match=r"reuse\.auto"):
        load_config(name, ["reuse.auto=perhaps"])
