"""The errors that the commands show as a short message, without a traceback."""


class UserError(ValueError):
    """A mistake of the user's. The message names the cause and the fix. Exit code 2."""


class TrainingError(RuntimeError):
    """A guard stopped the run because going on would train on wrong numbers. Exit code 1."""


class RewardError(TrainingError):
    """A reward could not be computed. Every rank raises it together, so the run can still be saved."""


class BrokenEnvironmentError(RewardError):
    """Episode after episode has failed."""


class BlockedLoopError(RewardError):
    """An async function of the user's cannot be ended, and holds up the others."""


class ToolUnavailableError(Exception):
    """A tool raises this when it has failed through no fault of the model's. The model never sees it."""


class AbandonedError(Exception):
    """A step's rollouts were given up, since they would outlast a stop signal."""
