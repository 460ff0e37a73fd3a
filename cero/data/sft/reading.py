"""Everything between `sft.data` and the examples to train on and to hold out."""

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cero.builtin_tasks.arithmetic import WORKED_SUMS, worked_sums
from cero.config import Config
from cero.config.data import DataConfig
from cero.data.joining import all_held_out
from cero.data.overlap import Copy, HeldOut, choose_rows_to_drop, describe_overlap
from cero.data.problems import counted
from cero.data.rules import NEW_RUN, RunRules
from cero.data.sft.earlier_run import open_run
from cero.data.sft.example import Conversation, SftData, SftExample
from cero.data.sft.findings import Findings
from cero.data.sft.formats import conversations, open_rows
from cero.data.sft.instructions import word
from cero.data.sft.overlap import questions_asked, row_names
from cero.data.sft.tokens import Encoder
from cero.data.sources import Source, train_sources
from cero.data.table import Table
from cero.envs.stage import Stage
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.records import Prompt

MOST_HELD_OUT = 1000


def read_sft_data(
    config: Config,
    source: ModelSource,
    stage: Stage | None = None,
    evals: Mapping[str, Sequence[Prompt]] | None = None,
    tasks: Mapping[str, tuple[Config, Stage | None]] | None = None,
    rules: RunRules = NEW_RUN,
) -> SftData:
    """No weights load. The prompts offer the tools of the `stage`, and are compared with the `evals`.

    An entry with the name of one of the `tasks` gets that task's wording and tools.
    """
    entries = [config.sft.data] if isinstance(config.sft.data, str) else config.sft.data
    if not entries:
        raise UserError("there are no demonstrations to read. Set sft.data.")
    examples, keys, notes, warnings = list[SftExample](), list[str](), list[str](), list[str]()
    evaluated, copies = all_held_out(config, evals or {}), list[Copy]()
    for place, entry in enumerate(entries):
        findings = Findings()
        try:
            ((name, rows),) = train_sources(DataConfig(train=[entry])).items()
            own, own_stage = (tasks or {}).get(name, (config, stage))
            rows = replace(rows, rules=rules.evals_and_sft)
            found = _read(rows, own, Encoder(own, source, own_stage, rows), findings)
        except UserError as error:  # the readers are those of `data.train`, and may say so
            cause = re.sub(r"^data\.train(: | )", "", str(error))
            raise type(error)(f"sft.data{' ' if cause.startswith('has ') else ': '}{cause}") from error
        label = f"sft.data {entry}"
        warnings += rows.rules.refuse(label, findings.refusals(len(found), rows.options.max_dropped))
        read = f"{counted(len(found), 'example')} ({findings.summary})"
        if config.tasks:
            read += f", worded as for the task {name}" if name in config.tasks else ", worded as for no task"
        notes += [f"{label}: {line}" for line in (read, *findings.notes)]
        warnings += [f"{label}: {line}" for line in findings.warnings()]
        found, own_copies = _without_overlap(found, f"sft.{place}/", own, evaluated, rules.dropped_examples)
        dropped, kept = describe_overlap(own_copies, evaluated, label, "example")
        notes += dropped
        warnings += kept
        copies += own_copies
        examples += [example for _, example in found]
        keys += [conversation.key for conversation, _ in found]
    if not examples:
        raise UserError(
            "every example of sft.data is in an evaluation set. Change one of them, or set "
            "data.drop_eval_overlap=false to be evaluated on what is trained on."
        )

    apart = _held_out_keys(keys, config.sft.held_out)
    train = [example for example, key in zip(examples, keys, strict=True) if key not in apart]
    held_out = [example for example, key in zip(examples, keys, strict=True) if key in apart]
    if len(held_out) > MOST_HELD_OUT:
        fault = (
            f"{len(held_out) - MOST_HELD_OUT:,} examples of the held-out prompt would be lost, beyond the "
            f"{MOST_HELD_OUT:,} that are measured. Set sft.held_out=0 to train on them all."
        )
        warnings += rules.evals_and_sft.refuse("sft.data", [fault])
        del held_out[MOST_HELD_OUT:]
    if config.sft.held_out and not held_out:
        warnings.append("sft.data: every example has the same prompt, so none is held out.")
    tokens = sum(example.rollout.sampled_tokens for example in train)
    notes.append(
        f"sft.data: {counted(len(train), 'example')} with {counted(tokens, 'token')} to train on, "
        f"and {len(held_out):,} held out"
    )
    return SftData(train, held_out, _digest(train, held_out), notes, warnings, copies)


def _read(
    source: Source, config: Config, encoder: Encoder, findings: Findings
) -> list[tuple[Conversation, SftExample]]:
    if source.location == WORKED_SUMS:
        worked = worked_sums(config.data.arithmetic)
        table = Table(WORKED_SUMS, "built in", list(worked[0]), enumerate(worked, 1))
    else:
        table = open_run(source, findings) or open_rows(source, findings)
    rows = list(conversations(table, source, findings))
    word(rows, config, encoder.is_chat, findings, source.rules)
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


def _without_overlap(
    found: list[tuple[Conversation, SftExample]],
    prefix: str,
    config: Config,
    held_out: HeldOut,
    dropped_before: Collection[str] | None,
) -> tuple[list[tuple[Conversation, SftExample]], list[Copy]]:
    if not (held_out or dropped_before):
        return found, []
    shown = [conversation for conversation, _ in found]
    names = row_names(shown, prefix)
    questions = [q for each, name in zip(shown, names, strict=True) for q in questions_asked(each, name)]
    dropped, copies = choose_rows_to_drop(questions, held_out, config.data.drop_eval_overlap, dropped_before)
    return [pair for pair, name in zip(found, names, strict=True) if name not in dropped], copies


def _digest(train: Sequence[SftExample], held_out: Sequence[SftExample]) -> str:
    digest = hashlib.sha256(str(len(train)).encode())
    for example in (*train, *held_out):
        digest.update(
            repr((len(example.prompt_ids), len(example.rollout.token_ids), example.rollout.given)).encode()
        )
        digest.update(np.array(example.prompt_ids, np.int32).tobytes() + example.rollout.token_ids.tobytes())
    return digest.hexdigest()[:16]
