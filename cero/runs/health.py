"""Warnings that a run is learning nothing, from its first rollouts."""

from collections.abc import Callable, Iterator, Sequence

from cero.config import Config
from cero.records import Group, Rollout
from cero.runs.reward_health import doubts_about_the_parts
from cero.runs.tool_health import NEARLY_ALL, ToolHealth

ENOUGH_STEPS, FEWEST_ROLLOUTS, ENOUGH_ROLLOUTS = 3, 64, 256


class HealthCheck:
    def __init__(
        self, config: Config, show: Callable[[Rollout], str], called_by_group: Sequence[str] = ()
    ) -> None:
        self._config, self._show, self._called_by_group = config, show, called_by_group
        self._groups: list[Group] | None = []  # None once judged
        self._tools = ToolHealth()

    def add(self, groups: Sequence[Group], *, by_rewards: bool = True) -> None:
        """Under a teacher, a run learns whatever its rewards are."""
        self._tools.add(groups)
        if by_rewards and self._groups is not None:
            self._groups += groups

    def warnings(self, steps: int, *, last_chance: bool = False) -> list[str]:
        """Each comes once, when there is enough to judge by."""
        said = list(self._tools.warnings(last_chance=last_chance))
        groups = self._groups or []
        rollouts = sum(len(group.rollouts) for group in groups)
        enough = rollouts >= (FEWEST_ROLLOUTS if steps >= ENOUGH_STEPS else ENOUGH_ROLLOUTS)
        if not groups or not (last_chance or enough):
            return said
        self._groups = None
        said += doubts_about_the_parts(self._config, groups, self._called_by_group)
        return said + [
            f"{fault} One response: {self._show(rollout)!r}" for fault, rollout in self._faults(groups)
        ]

    def _limits(self, rollout: Rollout) -> str:
        tokens = f"rollout.max_new_tokens={self._config.rollout.max_new_tokens}"
        if rollout.episode is None:
            return tokens
        environment = self._config.environment
        keys = ("max_turns", "max_turn_tokens", "max_episode_tokens")
        others = [
            f"environment.{key}={getattr(environment, key)}" for key in keys if getattr(environment, key)
        ]
        return " or ".join([tokens, *others])

    def _faults(self, groups: Sequence[Group]) -> Iterator[tuple[str, Rollout]]:
        reward = self._config.reward
        pairs = [pair for group in groups for pair in zip(group.rollouts, group.verdicts, strict=True)]
        rewards, successes = (
            [verdict.reward for _, verdict in pairs if verdict.scored],
            sum(group.successes for group in groups),
        )
        truncated = [rollout for rollout, _ in pairs if rollout.truncated]
        scored = [pair for pair in pairs if reward.score_truncated or not pair[0].truncated]
        unread = [rollout for rollout, verdict in scored if not verdict.answered]
        by_group = self._config.loss.baseline == "group"
        varies = (
            any(len(set(group.scored_rewards)) > 1 for group in groups) if by_group else len(set(rewards)) > 1
        )
        # Where truncated responses are scored on purpose, that is no fault as long as they teach something.
        if not rewards:
            yield (
                f"every reward returned None for the first {len(pairs)} responses, so nothing is learned.",
                pairs[0][0],
            )
        elif len(truncated) >= NEARLY_ALL * len(pairs) and not (reward.score_truncated and varies):
            yield (
                (
                    f"{len(truncated)} of the first {len(pairs)} responses were truncated at "
                    f"{self._limits(truncated[0])}. Raise it, or set rollout.stop if the model runs on past its answer."
                ),
                truncated[0],
            )
        elif unread and len(unread) >= NEARLY_ALL * len(scored):
            yield (
                (
                    f"{len(unread)} of the first {len(pairs)} responses have no readable answer under "
                    f"reward.answer_format={reward.answer_format}. Change that, "
                    "or ask for the form with data.instruction."
                ),
                unread[0],
            )
        elif not varies:
            yield (
                (
                    f"no group among the first {len(groups)} is mixed: rewards do not differ, so nothing is learned. "
                    f"{successes} of {len(pairs)} responses succeeded. "
                    "Check the reward and the golds in samples.jsonl, "
                    f"or give data.train {'harder' if successes > len(pairs) / 2 else 'easier'} problems."
                ),
                pairs[0][0],
            )
        deciding = [verdict.deciding for _, verdict in scored if verdict.deciding is not None]
        if (
            reward.uses_own
            and (self._config.eval.sets or not self._config.finds_own_threshold)
            and len(set(deciding)) > 1
            and sum(v.success for _, v in scored) in (0, len(deciding))
        ):
            yield (
                (
                    f"rewards run from {min(deciding):g} to {max(deciding):g}, but "
                    "reward.success_threshold="
                    f"{reward.success_threshold:g} is {'always' if successes else 'never'} met. "
                    f"The {'' if self._config.finds_own_threshold else 'allocator and the '}accuracy can see only "
                    "successes: set it inside that range."
                ),
                scored[0][0],
            )
