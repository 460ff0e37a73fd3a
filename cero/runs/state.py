"""All that a run knows apart from its weights and optimizer, stored as JSON and plain arrays."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cero.allocation import Allocator
from cero.batch.batcher import Batcher
from cero.batch.partial_rollouts import CarriedGroups
from cero.config import Config
from cero.data.joining import task_numbers
from cero.records import Prompt
from cero.runs.checkpoints import format_of
from cero.runs.folder import FORMAT_VERSION
from cero.runs.migration.checkpoint import todays_parts, todays_scalars

STATE_FILE, ARRAYS = "state.json", "prompts"
PARTS = ("allocator", "carried", *Batcher.PARTS)  # each has a state_dict, and a file of its name
SCALARS = ("step", "epoch", "evaluated_step", "journal_bytes", "start_costs")
OF_STAGES = ("sft_step", "in_sft", "rewards_began", "findings", "fingerprints")


def read_scalars(checkpoint: Path) -> dict[str, Any]:
    saved = json.loads((checkpoint / STATE_FILE).read_text())
    return saved if format_of(checkpoint) == FORMAT_VERSION else todays_scalars(saved)


class RunState:
    def __init__(
        self, config: Config, tasks: Mapping[str, Config], allocator: Allocator, prompts: Sequence[Prompt]
    ) -> None:
        self.allocator = allocator
        finding_thresholds = [place for place, own in enumerate(tasks.values()) if own.finds_own_threshold]
        self.batcher = Batcher(
            allocator, task_numbers(config, prompts), config.trainer.batch_rollouts, finding_thresholds
        )
        self.buffer = self.batcher.buffer
        self.carried = CarriedGroups(prompts)
        self.sft_step, self.in_sft = 0, bool(config.sft.data)
        # After how many steps and rollouts. None until then.
        self.rewards_began: Sequence[int] | None = None if config.has_earlier_stages else (0, 0)
        self.findings: dict[str, Any] = {}  # what is measured once, before a stage
        self.fingerprints: dict[str, str] = {}  # of the teacher and the KL reference
        self.step = 0
        self.epoch = 0  # of the latest rollouts
        self.evaluated_step = -1
        self.journal_bytes: dict[str, int] = {}
        self.start_costs: dict[str, float] = {}  # of work that a run does once, for its summary
        # Each rollout's seed comes from (run seed, prompt, visit), so these are the sampler's random state.
        self.visits = np.zeros(len(prompts), np.int64)
        self.response_tokens = np.zeros(len(prompts))  # the mean at the latest visit

    @property
    def spent_and_landed(self) -> bool:
        return self.allocator.finished and not self.carried.requests

    @property
    def place(self) -> str:
        return f"update {self.sft_step} of SFT" if self.in_sft else f"step {self.step}"

    @property
    def trained_rollouts(self) -> int:
        """Those that have been through a step."""
        return self.allocator.spent - int(self.buffer.tally["rollouts"]) - self.carried.rollouts

    def expected_tokens(self) -> np.ndarray:
        seen = self.response_tokens > 0
        return np.where(seen, self.response_tokens, self.response_tokens[seen].mean() if seen.any() else 0.0)

    def save(self, folder: Path) -> None:
        scalars = {name: getattr(self, name) for name in (*SCALARS, *OF_STAGES)}
        (folder / STATE_FILE).write_text(json.dumps(scalars))
        np.savez(folder / f"{ARRAYS}.npz", visits=self.visits, response_tokens=self.response_tokens)
        for name in PARTS:
            np.savez(folder / f"{name}.npz", allow_pickle=False, **self._part(name).state_dict())

    def load(self, folder: Path) -> None:
        scalars, parts = self.load_scalars(folder), {}
        for path in folder.glob("*.npz"):
            with np.load(path) as arrays:
                parts[path.stem] = dict(arrays)
        if not len(parts[ARRAYS]["visits"]):  # the run has had only SFT so far
            return
        if format_of(folder) < FORMAT_VERSION:
            parts = todays_parts(parts, scalars)
        self.visits, self.response_tokens = parts[ARRAYS]["visits"], parts[ARRAYS]["response_tokens"]
        if parts["allocator"]["budget"] < self.allocator.budget:
            parts["allocator"] = self.allocator.extended(parts["allocator"])
        # A part that is newer than the checkpoint starts empty. The manifest vouches that no file is lost.
        for name in filter(parts.__contains__, PARTS):
            self._part(name).load_state_dict(parts[name])

    def load_scalars(self, folder: Path) -> dict[str, Any]:
        """Enough to tell the step and the stage."""
        saved = read_scalars(folder)
        vars(self).update({name: saved[name] for name in (*SCALARS, *OF_STAGES) if name in saved})
        return saved

    def _part(self, name: str) -> Any:
        return getattr(self.batcher if name in Batcher.PARTS else self, name)
