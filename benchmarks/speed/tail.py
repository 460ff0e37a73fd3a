"""The `cero` command, with each response ending at a log-normal length that its seed decides."""

import sys
from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

import numpy as np

from cero.cli.main import main
from cero.records import Request
from cero.rollout.progress import Progress, Row

MEDIAN_TOKENS, SIGMA = 20, 0.8


class LogNormalLengths(Progress):
    def __init__(self, requests: Sequence[Request], *others: Any) -> None:
        super().__init__(requests, *others)
        self._lengths = {
            id(row): np.random.default_rng(requests[index].seed + n).lognormal(np.log(MEDIAN_TOKENS), SIGMA)
            for index, rows in self._groups.items()
            for n, row in enumerate(rows)
        }

    def room(self, row: Row) -> int:
        return min(super().room(row), max(1, round(self._lengths[id(row)])) - len(row.token_ids))


if __name__ == "__main__":
    with patch("cero.rollout.progress.Progress", LogNormalLengths):  # before an engine imports it
        sys.exit(main())
