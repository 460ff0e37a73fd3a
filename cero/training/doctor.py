"""`cero doctor`: the checks of the machine, and then one that needs whole runs."""

from pathlib import Path

from safetensors.torch import load_file

from cero.distributed.world import World
from cero.errors import TrainingError
from cero.runs.folder import FINAL
from cero.training.preflight.machine import MACHINE_CHECKS, Checks, run_checks, small_config
from cero.training.start import train


def resume(world: World, folder: Path) -> str:
    for run, steps in (("whole", 2), ("broken", 1), ("broken", 2)):
        train(small_config(folder / run, "rollout.engine=transformers", f"trainer.max_steps={steps}"), world)
    whole, broken = (load_file(folder / run / FINAL / "model.safetensors") for run in ("whole", "broken"))
    # GPU kernels may round differently each time. A lost optimizer would move most weights by far more.
    apart = max(float((whole[name] - broken[name]).abs().mean()) for name in whole)
    if apart > (1e-4 if world.device.type == "cuda" else 0):
        raise TrainingError(f"a resumed run's weights are {apart:.2g} from an unbroken run's.")
    return "the same weights as an unbroken run" + (f", to {apart:.1g}" if apart else ", bit for bit")


CHECKS: Checks = MACHINE_CHECKS | {
    "Checkpoint and resume": (resume, "Check that TMPDIR has free space and is shared by all ranks."),
}


def examine(world: World) -> int:
    """Prints a line a check, and returns the exit code. Every rank calls this."""
    return run_checks(CHECKS, world)
