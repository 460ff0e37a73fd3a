"""The epoch loop: the paper's Algorithm 1. Every rank runs it in step."""

from cero.training.rollouts import outcomes
from cero.training.trainer import Trainer


def run_epochs(trainer: Trainer) -> None:
    allocator, buffer = trainer.state.allocator, trainer.state.buffer

    while not trainer.state.spent_and_landed and not trainer.at_max_steps:
        trainer.safe_point()  # evaluates, saves or stops, if one of those is due

        # The allocator plans which prompts are worth their price, and how many rollouts each gets.
        closes_batch = False
        for plan, groups in trainer.rollouts.take(buffer.wanted):
            keep = allocator.observe(plan, *outcomes(groups))  # posteriors and duals
            buffer.add(groups, keep | trainer.teacher_leads)  # a teacher has something to say of every group
            closes_batch = plan.closes_batch

        if buffer.groups and (buffer.full or closes_batch):
            trainer.update_policy()

    if buffer.groups and not trainer.at_max_steps:
        trainer.update_policy()  # the last part-batch
