"""The grammars' masks of a micro-batch, found again by replaying each grammar over its sampled tokens."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from cero.models.grammars import BANNED, Grammars, banned_by
from cero.records import Rollout

ROWS_AT_ONCE = 128  # whose flags take a byte for each token of the vocabulary


@dataclass(frozen=True)
class Masks:
    """Most tokens share their mask with many others, so each is held once."""

    distinct: torch.Tensor  # [masks, words]. The first allows every token
    numbers: torch.Tensor  # [rows] the mask of each

    def __getitem__(self, rows: slice | torch.Tensor) -> "Masks":
        return Masks(self.distinct, self.numbers[rows])

    def apply_(self, logits: torch.Tensor) -> None:
        """To [rows, vocabulary] logits."""
        for part, numbers in zip(logits.split(ROWS_AT_ONCE), self.numbers.split(ROWS_AT_ONCE), strict=True):
            if numbers.any():
                part.masked_fill_(self.banned(numbers, logits.shape[1]), BANNED)

    def banned(self, numbers: torch.Tensor, vocabulary: int) -> torch.Tensor:
        used, rows = numbers.unique(return_inverse=True)
        banned = banned_by(self.distinct[used], vocabulary)
        banned[used == 0] = False  # also the tokens that only a teacher has
        return banned[rows]


def replay(rollouts: Sequence[Rollout], grammars: Grammars, device: torch.device) -> Masks | None:
    """With a row for each sampled token. None if all were sampled freely."""
    if not any(rollout.constraints for rollout in rollouts):
        return None
    number_of = {b"free": 0}
    distinct, numbers = [grammars.allowing_all()], []
    for rollout in rollouts:
        own = np.zeros(len(rollout.token_ids), np.int64)
        for start, end, grammar in rollout.constraints:
            for place, mask in enumerate(
                grammars.masks(grammar, rollout.token_ids[start:end].tolist()), start
            ):
                own[place] = number_of.setdefault(mask.tobytes(), len(distinct))
                if own[place] == len(distinct):
                    distinct.append(mask)
        numbers.append(own[rollout.sampled])
    return Masks(
        torch.as_tensor(np.stack(distinct), device=device),
        torch.as_tensor(np.concatenate(numbers), device=device),
    )
