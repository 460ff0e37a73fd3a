"""The ranks of one job."""

import atexit
import os
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from cero.distributed.devices import choose_gpu
from cero.distributed.launch import LOOPBACK, all_ranks_are_local
from cero.distributed.network import choose_interface
from cero.errors import UserError

T = TypeVar("T")
LAST_COLLECTIVE_SECONDS = 0.5
OLDEST_DRIVERS = {"12": "525", "13": "580"}  # by CUDA's major version


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device
    host_group: Any  # gloo, so that Python objects never take GPU memory
    background_group: Any = None  # likewise, for one other thread

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    @staticmethod
    def alone() -> "World":
        """For work that needs no other rank and no device."""
        return World(0, 1, torch.device("cpu"), None)

    def in_the_background(self) -> "World":
        """For a thread whose exchanges must not mix with the main thread's."""
        return replace(self, host_group=self.background_group)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.host_group)
        return values

    def on_main(self, action: Callable[[], T]) -> T:
        """Runs `action` on rank 0 alone. Every rank gets its result, or its UserError."""
        outcome: list[Any] = [None]
        if self.is_main:
            try:
                outcome = [action()]
            except UserError as error:
                outcome = [error]
        if self.size > 1:
            dist.broadcast_object_list(outcome, src=0, group=self.host_group)
        if isinstance(outcome[0], UserError):
            raise outcome[0]
        return outcome[0]


@dataclass(frozen=True)
class Replica:
    """The ranks that share one sampler. They must give it the same requests at the same pass."""

    leader: int
    leads: bool
    group: Any  # None for a rank by itself

    @staticmethod
    def of(world: World, size: int, timeout_minutes: float) -> "Replica":
        """Every rank calls this."""
        group = None
        if size > 1:
            group, _ = dist.new_subgroups(size, backend="gloo", timeout=timedelta(minutes=timeout_minutes))
        return Replica(world.rank - world.rank % size, world.rank % size == 0, group)

    def from_leader(self, value: Any = None) -> Any:
        box = [value]
        if self.group is not None:
            dist.broadcast_object_list(box, src=self.leader, group=self.group)
        return box[0]


ALONE = Replica(0, True, None)


def require_usable_gpus() -> None:
    """torch counts GPUs through NVML, which answers even where the driver is too old for its CUDA."""
    if (gpus := torch.cuda.device_count()) and not torch.cuda.is_available():
        cuda = torch.version.cuda or "13"
        driver = OLDEST_DRIVERS.get(cuda.partition(".")[0], "newest")
        raise UserError(
            f"this machine has {gpus} GPU(s), but CUDA cannot start on them. This torch is built for CUDA {cuda}, "
            f"which needs NVIDIA driver {driver} or later; nvidia-smi shows yours. Update it, or set "
            'CUDA_VISIBLE_DEVICES="" to train on the CPU.'
        )


def join_world(timeout_minutes: float) -> World:
    """Joins the job that the environment describes: see `launch.prepare_environment`."""
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    timeout = timedelta(minutes=timeout_minutes)
    device = torch.device("cpu")
    require_usable_gpus()
    if torch.cuda.is_available():
        local_rank, visible = int(os.environ["LOCAL_RANK"]), torch.cuda.device_count()
        if local_rank >= visible:
            raise UserError(
                f"process {local_rank + 1} of this node has no GPU of its own ({visible} visible). Start one "
                "process a GPU, with all of the node's GPUs visible to each (in Slurm: --gpus-per-node)."
            )
        device = torch.device("cuda", local_rank)
        choose_gpu(local_rank)
    if size > 1:
        # gloo's threads free a collective's tensors just after it returns. If Python is exiting by then, they abort.
        atexit.register(time.sleep, LAST_COLLECTIVE_SECONDS)
    if not dist.is_initialized():
        backend = "nccl" if device.type == "cuda" else "gloo"
        store = _store(rank, size, timeout)
        dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=timeout)
    groups = [dist.new_group(backend="gloo", timeout=timeout) if size > 1 else None for _ in range(2)]
    return World(rank, size, device, *groups)


def _store(rank: int, size: int, timeout: timedelta) -> dist.Store | None:
    """Where the ranks meet. None leaves that to torch, whose store listens on every interface."""
    if size == 1:
        return dist.HashStore()  # a lone rank needs no port
    launcher_has_a_store = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
    if not all_ranks_are_local():
        shared, _, _ = next(dist.rendezvous("env://", rank, size, timeout=timeout))
        store = dist.PrefixStore(f"cero/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", shared)
        choose_interface(store, rank, size)
        return store
    if launcher_has_a_store:
        return None
    port = int(os.environ["MASTER_PORT"])
    if rank > 0:
        return dist.TCPStore(LOOPBACK, port, size, timeout=timeout)
    # TCPStore ignores its host name when it binds, so it is handed a socket that is bound already.
    listener = socket.create_server((LOOPBACK, port))
    return dist.TCPStore(
        LOOPBACK, port, size, is_master=True, timeout=timeout, master_listen_fd=listener.detach()
    )
