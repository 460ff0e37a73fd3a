"""Everything between `sft.data` and the examples to train on and to hold out."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from cero.builtin_tasks.arithmetic import WORKED_SUMS, worked_sums
from cero.config import Config
from cero.config.data import DataConfig
from cero.data.overlap import find_overlap
from cero.data.problems import counted
from cero.data.sources import Source, train_sources
from cero.data.table import Table
from cero.demonstrations.earlier_run import open_run
from cero.demonstrations.example import Conversation, Demonstration, Demonstrations
from cero.demonstrations.findings import Findings
from cero.demonstrations.formats import conversations, open_rows
from cero.demonstrations.tokens import Encoder
from cero.demonstrations.wording import word
from cero.environment.stage import Stage
from cero.errors import UserError
from cero.grading.marks import marked_gold
from cero.models.source import ModelSource
from cero.records import Problem, Prompt, problem_id

MOST_HELD_OUT = 1000


def read_demonstrations(
    config: Config,
    source: ModelSource,
    stage: Stage | None = None,
    evals: Mapping[str, Sequence[Prompt]] | None = None,
    tasks: Mapping[str, tuple[Config, Stage | None]] | None = None,
) -> Demonstrations:
    """No weights load. The prompts offer the tools of the `stage`, and are compared with the `evals`.

    An entry with the name of one of the `tasks` gets that task's wording and tools.
    """
    entries = [config.sft.data] if isinstance(config.sft.data, str) else config.sft.data
    if not entries:
        raise UserError("there are no demonstrations to read. Set sft.data.")
    examples, keys, notes, warnings = list[Demonstration](), list[str](), list[str](), list[str]()
    for entry in entries:
        findings = Findings()
        try:
            ((name, rows),) = train_sources(DataConfig(train=[entry])).items()
            own, own_stage = (tasks or {}).get(name, (config, stage))
            found = _read(rows, own, Encoder(own, source, own_stage), findings)
        except UserError as error:  # the readers are those of `data.train`, and may say so
            cause = re.sub(r"^data\.train(: | )", "", str(error))
            raise type(error)(f"sft.data{' ' if cause.startswith('has ') else ': '}{cause}") from error
        examples += [example for _, example in found]
        keys += [conversation.key for conversation, _ in found]
        read = f"{counted(len(found), 'example')} ({findings.summary})"
        if config.tasks:
            read += f", worded as for the task {name}" if name in config.tasks else ", worded as for no task"
        overlap = _overlap([conversation for conversation, _ in found], evals or {})
        notes += [f"sft.data {entry}: {line}" for line in (read, *findings.notes)]
        warnings += [f"sft.data {entry}: {line}" for line in findings.warnings() + overlap]

    apart = _held_out_keys(keys, config.sft.held_out)
    train = [example for example, key in zip(examples, keys, strict=True) if key not in apart]
    held_out = [example for example, key in zip(examples, keys, strict=True) if key in apart]
    if len(held_out) > MOST_HELD_OUT:
        warnings.append(
            f"sft.data: left out {len(held_out) - MOST_HELD_OUT:,} examples of the held-out prompt, beyond the "
            f"{MOST_HELD_OUT:,} that are measured. Set sft.held_out=0 to train on them all."
        )
        del held_out[MOST_HELD_OUT:]
    if config.sft.held_out and not held_out:
        warnings.append("sft.data: every example has the same prompt, so none is held out.")
    tokens = sum(example.rollout.sampled_tokens for example in train)
    notes.append(
        f"sft.data: {counted(len(train), 'example')} with {counted(tokens, 'token')} to train on, "
        f"and {len(held_out):,} held out"
    )
    return Demonstrations(train, held_out, _digest(train, held_out), notes, warnings)


def _read(
    source: Source, config: Config, encoder: Encoder, findings: Findings
) -> list[tuple[Conversation, Demonstration]]:
    if source.location == WORKED_SUMS:
        worked = worked_sums(config.data.arithmetic)
        table = Table(WORKED_SUMS, "built in", list(worked[0]), enumerate(worked, 1))
    else:
        table = open_run(source, findings) or open_rows(source)
    rows = list(conversations(table, source, findings))
    word(rows, config, encoder.is_chat, findings)
    if not (found := list(encoder.encode(rows, findings))):
        raise UserError(" ".join([f"no usable demonstration is in {table.name}:", *findings.losses()]))
    return found


def _held_out_keys(keys: Sequence[str], share: float) -> set[str]:
    """Whole prompts, in the order of their hashes, for as long as they fit."""
    sizes = dict(sorted(Counter(keys).items()))
    if not share or len(sizes) < 2:
        return set()
    room, chosen = min(MOST_HELD_OUT, max(1, round(share * len(keys)))), set()
    for key, size in sizes.items():
        if size <= room:
            room -= size
            chosen.add(key)
    return chosen or {min(sizes, key=sizes.__getitem__)}


def _overlap(found: Sequence[Conversation], evals: Mapping[str, Sequence[Prompt]]) -> list[str]:
    owners = [name for name, prompts in evals.items() for _ in prompts]
    if not owners:
        return []
    replies = {each.question: each.rest[-1]["content"] for each in found}
    shown = [Problem(problem_id(text), text, marked_gold(reply)) for text, reply in replies.items()]
    pairs = find_overlap(shown, [prompt.problem for prompts in evals.values() for prompt in prompts])
    seen = Counter(owners[tested] for tested in sorted({tested for _, tested in pairs}))
    return [
        f"it shows {count:,} of the {len(evals[name]):,} problems of the evaluation set {name}, whose score "
        "then says little. Remove them from the demonstrations."
        for name, count in seen.items()
    ]


def _digest(train: Sequence[Demonstration], held_out: Sequence[Demonstration]) -> str:
    digest = hashlib.sha256(str(len(train)).encode())
    for example in (*train, *held_out):
        digest.update(
            repr((len(example.prompt_ids), len(example.rollout.token_ids), example.rollout.given)).encode()
        )
        digest.update(np.array(example.prompt_ids, np.int32).tobytes() + example.rollout.token_ids.tobytes())
    return digest.hexdigest()[:16]
