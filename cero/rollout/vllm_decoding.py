"""Rows as vLLM's requests, a pass at a time."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import count
from typing import Any
from unittest.mock import patch

from cero.errors import TrainingError
from cero.models.grammars import BANNED
from cero.models.source import ModelSource
from cero.rollout.rows import Endings, Row
from cero.rollout.vllm_grammars import GrammarBackend
from cero.rollout.vllm_images import engine_input


class VllmDecoding:
    """An episode's next turn is a new request, whose earlier turns vLLM finds in its prefix cache."""

    def __init__(self, engine: Any, endings: Endings, source: ModelSource, watched: bool) -> None:
        """If `watched`, every token is needed as it comes."""
        self._engine, self._endings, self._stop_ids, self._watched = engine, endings, source.stop_ids, watched
        self._vision, self._bans = source.seen_by, dict.fromkeys(source.banned_ids, BANNED)
        self._rows: dict[str, Row] = {}
        GrammarBackend(source.grammars, self._rows).install(engine)
        self._names = map(str, count())
        self.passes = self.computed_tokens = 0
        cache = engine.vllm_config.cache_config
        self.cache_tokens: int | None = cache.kv_cache_size_tokens if cache.enable_prefix_caching else None

    def counting(self) -> AbstractContextManager[object]:
        """A request's own count of cached tokens misses what is computed again after a pre-emption."""
        scheduler = self._engine.engine_core.engine_core.scheduler
        schedule = scheduler.schedule

        def counted(*arguments: Any) -> Any:
            self.computed_tokens += (scheduled := schedule(*arguments)).total_num_scheduled_tokens
            return scheduled

        return patch.object(scheduler, "schedule", counted)

    @property
    def busy(self) -> bool:
        return bool(self._rows)

    def add(self, row: Row) -> None:
        from vllm.sampling_params import RequestOutputKind, SamplingParams, StructuredOutputsParams

        name = next(self._names)
        parameters = SamplingParams(
            seed=row.seed,
            temperature=self._endings.sampling.temperature,
            top_p=self._endings.sampling.top_p,
            max_tokens=max(1, self._endings.tokens_left(row)),
            stop_token_ids=self._stop_ids,
            ignore_eos=True,  # the ids above are all that end a response
            structured_outputs=StructuredOutputsParams(grammar=name) if row.grammar else None,
            logit_bias=self._bans or None,
            logprobs=0,
            flat_logprobs=True,
            detokenize=False,
            skip_clone=True,  # no other request shares these
            output_kind=RequestOutputKind.DELTA
            if self._watched or row.stop
            else RequestOutputKind.FINAL_ONLY,
        )
        self._rows[name] = row
        self._engine.add_request(name, engine_input(row.context, self._vision), parameters)

    def advance(self) -> Iterator[Row]:
        self.passes += 1
        for output in self._engine.step():
            row, [choice] = self._rows[output.request_id], output.outputs
            self._endings.add(row, choice.token_ids, _sampled_logprobs(choice))
            if output.finished and not row.ended:
                raise TrainingError(
                    f"vLLM ended a response with {choice.finish_reason!r}. Its log has the cause."
                )
            if row.ended and not output.finished:
                self._engine.abort_request([output.request_id])
            if row.ended:
                yield self._rows.pop(output.request_id)

    def abort(self) -> None:
        self._engine.abort_request(list(self._rows))
        # On a GPU a pass is queued ahead, of which `has_unfinished_requests` knows nothing.
        core = self._engine.engine_core.engine_core
        while core.batch_queue or core.scheduler.has_requests():
            self._engine.step()


def _sampled_logprobs(choice: Any) -> list[float]:
    """The sampled token comes first among each position's log-probs."""
    return (
        [choice.logprobs.logprobs[start] for start in choice.logprobs.start_indices]
        if choice.token_ids
        else []
    )
