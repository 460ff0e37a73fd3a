"""Stopping a run whose environment or agent has stopped working."""

import logging
from collections.abc import Sequence

from cero.envs.tools import shortened
from cero.errors import BrokenEnvironmentError
from cero.records import Episode

logger = logging.getLogger("cero")


class FailureWatch:
    """For one task."""

    def __init__(self, task: str, most_failures: int) -> None:
        self._of_task = f" of the task {task}" if task else ""
        self._most = most_failures
        self._failed_in_a_row = self._unfinished = 0
        self._episodes = self._silent = 0
        self._has_told_of_crashes = False

    def check(self, episodes: Sequence[Episode]) -> None:
        """Takes those that were generated together."""
        for episode in episodes:
            self._check_failures(episode)
            self._check_calls(episode)
        self._check_crashes(episodes)
        if failures := [episode.failure for episode in episodes if episode.failure]:
            logger.warning(
                f"The environment{self._of_task} failed in {len(failures):,} of {len(episodes):,} episodes, "
                f"which are left out: {failures[0]}"
            )

    def _check_failures(self, episode: Episode) -> None:
        self._failed_in_a_row = self._failed_in_a_row + 1 if episode.failure else 0
        if self._failed_in_a_row >= self._most:
            raise BrokenEnvironmentError(
                f"the environment{self._of_task} failed in {self._failed_in_a_row} episodes in a row "
                f"(environment.max_failures). The last failure: {episode.failure}"
            )

    def _check_calls(self, episode: Episode) -> None:
        """Not in a row: under a cache of replies, the first episode of each group still calls."""
        self._episodes += 1
        self._silent += episode.model_calls == 0
        if episode.model_calls == 0 and self._silent > max(self._most, self._episodes / 2):
            raise BrokenEnvironmentError(
                f"the agent{self._of_task} had no reply from the model in {self._silent:,} of {self._episodes:,} "
                f"episodes, which is most and over environment.max_failures. The last failure: {episode.failure}"
            )

    def _check_crashes(self, episodes: Sequence[Episode]) -> None:
        """By whole batches, since a model that is seldom right makes some agents crash many times in a row."""
        crashes = [episode.crash for episode in episodes if episode.crash]
        if all(episode.crash or episode.failure for episode in episodes):
            self._unfinished += len(episodes)
        else:
            self._unfinished = 0
        if crashes and self._unfinished >= self._most:
            raise BrokenEnvironmentError(
                f"the agent{self._of_task} finished none of its last {self._unfinished:,} episodes. If the model's "
                f"mistakes are the cause, raise environment.max_failures. The last crash: {crashes[-1]}"
            )
        if crashes and not self._has_told_of_crashes:
            self._has_told_of_crashes = True
            logger.warning(
                f"The agent{self._of_task} crashed after a reply in {len(crashes):,} of {len(episodes):,} episodes, "
                "which count as the model's failures. Where they are not, raise cero.ToolUnavailableError, or exit "
                f"with status 75. The first crash: {shortened(crashes[0], 800)}"
            )
