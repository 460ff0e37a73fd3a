"""The first stage of a run: passes over the demonstrations, while the sampler sleeps."""

import time
from typing import Any

from cero.batch.sft import SftSchedule, evenly_weighed
from cero.data.sft.example import SftData
from cero.training.trainer import Trainer, is_due


def imitate(trainer: Trainer, demonstrations: SftData) -> None:
    """Every rank calls this."""
    state, learner, config = trainer.state, trainer.learner, trainer.config
    lessons, held_out = SftSchedule(demonstrations.train, config), evenly_weighed(demonstrations.held_out)

    def log(row: dict[str, Any]) -> None:
        if held_out and state.sft_step % lessons.steps_an_epoch == 0:
            row["sft_held_out_loss"] = learner.imitation_loss(held_out)
        if trainer.tracker:
            where = {"sft_step": state.sft_step, "sft_epoch": state.sft_step / lessons.steps_an_epoch}
            trainer.tracker.imitation(where | row, lessons.steps)

    if state.sft_step == 0:
        trainer.evaluate_the_start()
    trainer.collector.engine.sleep()
    if state.sft_step == 0:
        log({})
    while state.imitating:
        began = time.perf_counter()
        metrics = learner.learn(lessons.update(state.sft_step))
        state.sft_step += 1
        kept = {name: metrics[name] for name in ("entropy", "grad_norm", "lr", "forward_tokens")}
        log({"sft_loss": metrics["loss"], **kept, "step_seconds": time.perf_counter() - began})
        state.imitating = state.sft_step < lessons.steps
        if not state.imitating:
            learner.policy.forget_gradients()
        if not state.imitating or is_due(state.sft_step, config.checkpoint.every_steps):
            trainer.save()
        trainer.stop_if_asked()
    trainer.sync_weights()
