"""A frozen model that says, at each token of a rollout, what it would have written."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from cero.config import Config
from cero.distributed.world import World
from cero.learner.end_tokens import ANY_END, EndTokens
from cero.learner.head import head_of
from cero.learner.loading import Passes
from cero.models.source import ModelSource
from cero.records import Group, Rollout, Sample, TeacherLogprobs

UNKNOWN_LOGPROB = -30.0  # of a token that the teacher cannot write, as one in the student's padding


class Teacher:
    def __init__(self, config: Config, source: ModelSource, student: ModelSource, world: World) -> None:
        self._passes, self._world = Passes(config, source, world, student), world
        self._known = source.config.vocab_size
        module = self._passes.as_policy(self._passes.load())
        shared = min(self._known, student.config.vocab_size)
        self._ends = EndTokens.between(student, source, config)
        head, outcomes = head_of(module), shared
        if self._ends:
            head.merge_ends = self._ends.merge_
            outcomes -= len(self._ends.either) - 1
        head.likeliest = min(config.teacher.top_tokens, outcomes), shared
        self._model = self._passes.frozen(module)
        self.costs: dict[str, float] = {}  # of the latest call

    @torch.no_grad()
    def score(self, groups: Sequence[Group]) -> list[Group]:
        """The groups, with each rollout's log-probs under the teacher. Every rank calls this, and does a share."""
        began = time.perf_counter()
        samples = [
            s for g in groups for r in g.rollouts for s in Sample(g.prompt_ids, r, 1.0, 1.0).by_trace()
        ]
        # Padding is a copy, and has none.
        place_of = {id(sample): place for place, sample in enumerate(samples)}
        mine, nodes = dict[int, TeacherLogprobs](), 0
        for batch in self._passes.deal(samples):
            scores, count = self._teacher_logprobs(batch)
            mine |= {
                place_of[id(s)]: each for s, each in zip(batch, scores, strict=True) if id(s) in place_of
            }
            nodes += count
        shares = self._world.gather((mine, nodes) if self._passes.leads else ({}, 0))
        by_place = {place: scores for share, _ in shares for place, scores in share.items()}
        in_order = (by_place[place] for place in range(len(samples)))
        groups = [replace(group, rollouts=[_scored(r, in_order) for r in group.rollouts]) for group in groups]
        self.costs = {
            "teacher_tokens": sum(nodes for _, nodes in shares),
            "teacher_seconds": time.perf_counter() - began,
        }
        return groups

    def close(self) -> None:
        self._model.close()

    def _teacher_logprobs(self, batch: Sequence[Sample]) -> tuple[list[TeacherLogprobs], int]:
        """For each sample, and the tokens that went through the model."""
        packed, last = self._passes.pack(batch), self._known - 1
        if self._ends:
            packed = replace(
                packed,
                token_ids=self._ends.as_teacher_reads(packed.token_ids, packed.positions),
                targets=self._ends.as_targets(packed.targets),
            )
        token_ids, logprobs = self._model(
            replace(
                packed, token_ids=packed.token_ids.clamp(max=last), targets=packed.targets.clamp(max=last)
            )
        )
        token_ids[:, 0] = packed.targets
        logprobs[:, 0].masked_fill_(packed.targets > last, UNKNOWN_LOGPROB)
        if self._ends:
            token_ids.masked_fill_(token_ids == self._ends.merged, ANY_END)
            # The student wrote one of the teacher's end tokens, which does not end its own turn.
            logprobs.masked_fill_(logprobs.isneginf(), UNKNOWN_LOGPROB)
        ends = np.cumsum(packed.lengths)[:-1]
        pairs = zip(
            *(np.split(each.cpu().numpy(), ends) for each in (token_ids.int(), logprobs)), strict=True
        )
        return [TeacherLogprobs(ids.copy(), values.copy()) for ids, values in pairs], len(packed.token_ids)


def _scored(rollout: Rollout, by_trace: Iterator[TeacherLogprobs]) -> Rollout:
    parts = [(each.token_ids, each.logprobs) for each in islice(by_trace, 1 + len(rollout.breaks))]
    return replace(rollout, teacher=TeacherLogprobs(*map(np.concatenate, zip(*parts, strict=True))))
