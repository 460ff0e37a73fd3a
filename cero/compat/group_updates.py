"""`Learner.update` took groups, and weighed them itself."""

from collections.abc import Sequence

from cero.batch.weighing import for_rewards
from cero.config import Config
from cero.learner.schedule import learning_rate
from cero.records import Group, Update


def as_update(
    groups: Sequence[Group],
    config: Config,
    step: int,
    limit: float | None,
    progress: float,
    rate_share: float,
) -> Update:
    return for_rewards(groups, config, rate_share * learning_rate(config.optimizer, step, progress), limit)
