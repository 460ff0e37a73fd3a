"""Running a command as one rank of a job."""

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from cero.cli.heap import keep_freed_memory
from cero.distributed.launch import prepare_environment
from cero.errors import TrainingError, UserError
from cero.garbage import loading_libraries

if TYPE_CHECKING:
    from cero.distributed.world import World

NPROC_HELP = "processes to start on this node (default: one a visible GPU)"


def run_as_rank(work: Callable[["World"], int], timeout_minutes: float) -> int:
    prepare_environment()
    with loading_libraries():
        import torch.distributed as dist

        from cero.distributed.world import join_world

    world = join_world(timeout_minutes)
    if world.device.type == "cpu":
        keep_freed_memory()
    try:
        code = work(world)
    except (UserError, TrainingError) as error:
        if world.size == 1:
            raise
        sys.stderr.write(f"cero: error on rank {world.rank}: {error}\n")
        sys.stderr.flush()
        # An orderly exit would wait in a collective for ranks that may never come.
        os._exit(2 if isinstance(error, UserError) else 1)
    if world.device.type == "cuda" and world.size > 1:  # a lone rank's process may go on to another run
        dist.destroy_process_group()
    return code
