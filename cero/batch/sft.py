"""From SFT examples to updates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cero.config import Config
from cero.data.sft.example import SftExample
from cero.records import Sample, Update
from cero.rollout.seeds import derive_seed

WARMUP_SHARE = 0.05


@dataclass(frozen=True)
class SftSchedule:
    """An update follows from its number alone, so that number is all that a checkpoint needs."""

    examples: Sequence[SftExample]
    config: Config

    @property
    def steps_an_epoch(self) -> int:
        return math.ceil(len(self.examples) / self.config.sft.batch_examples)

    @property
    def steps(self) -> int:
        return self.config.sft.epochs * self.steps_an_epoch

    def update(self, done: int) -> Update:
        """The one after `done` others. An epoch's batches are as alike in size as they can be."""
        epoch, place = divmod(done, self.steps_an_epoch)
        random = np.random.default_rng(derive_seed(self.config.seed, "sft", epoch))
        chosen = np.array_split(random.permutation(len(self.examples)), self.steps_an_epoch)[place]
        warmup = math.ceil(WARMUP_SHARE * self.steps)
        share = min((done + 1) / warmup, (self.steps - done) / (self.steps - warmup + 1))
        samples = evenly_weighed([self.examples[index] for index in np.sort(chosen)])
        return Update("sft", [samples], share * self.config.sft.lr)


def evenly_weighed(examples: Sequence[SftExample]) -> list[Sample]:
    """Every trained token counts the same."""
    tokens = sum(example.rollout.sampled_tokens for example in examples)
    return [Sample(example.prompt_ids, example.rollout, 1.0, 1 / tokens) for example in examples]
