"""The first stage of a run: passes over the SFT examples, while the sampler sleeps."""

import time
from typing import Any

from cero.batch.sft import SftSchedule, evenly_weighed
from cero.data.sft.example import SftData
from cero.training.trainer import Trainer, is_due


def run_sft(trainer: Trainer, data: SftData) -> None:
    """Every rank calls this."""
    state, learner, config = trainer.state, trainer.learner, trainer.config
    schedule, held_out = SftSchedule(data.train, config), evenly_weighed(data.held_out)

    def log(row: dict[str, Any]) -> None:
        if held_out and state.sft_step % schedule.steps_an_epoch == 0:
            row["sft_held_out_loss"] = learner.sft_loss(held_out)
        if trainer.tracker:
            where = {"sft_step": state.sft_step, "sft_epoch": state.sft_step / schedule.steps_an_epoch}
            trainer.tracker.sft_update(where | row, schedule.steps)

    if state.sft_step == 0:
        trainer.evaluate_the_start()
    trainer.collector.engine.sleep()
    if state.sft_step == 0:
        log({})
    while state.in_sft:
        began = time.perf_counter()
        # A run that was read anew may have fewer updates than it has made.
        metrics = learner.learn(schedule.update(min(state.sft_step, schedule.steps - 1)))
        state.sft_step += 1
        kept = {name: metrics[name] for name in ("entropy", "grad_norm", "lr", "forward_tokens")}
        log({"sft_loss": metrics["loss"], **kept, "step_seconds": time.perf_counter() - began})
        state.in_sft = state.sft_step < schedule.steps
        if not state.in_sft:
            learner.policy.forget_gradients()
        if not state.in_sft or is_due(state.sft_step, config.checkpoint.every_steps):
            trainer.save()
        trainer.stop_if_asked()
    trainer.sync_weights()
