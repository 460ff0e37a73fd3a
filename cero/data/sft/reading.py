"""Everything between `sft.data` and the examples to train on and to hold out."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from cero.builtin_tasks.arithmetic import WORKED_SUMS, worked_sums
from cero.chat.renderer import Renderer
from cero.config import Config
from cero.config.data import DataConfig
from cero.data.overlap import HeldOut, choose_rows_to_drop, describe_overlap
from cero.data.problems import counted
from cero.data.rules import NEW_RUN, ReadingRules, refuse
from cero.data.sft.earlier_run import open_run
from cero.data.sft.example import Conversation, SftData, SftExample
from cero.data.sft.findings import Findings
from cero.data.sft.formats import conversations, open_rows
from cero.data.sft.instructions import instruct
from cero.data.sft.overlap import questions_asked, row_names
from cero.data.sft.tokens import Encoder
from cero.data.sources import Source, train_sources
from cero.data.table import Table
from cero.errors import UserError

MOST_HELD_OUT = 1000
Found = list[tuple[Conversation, SftExample]]
# For a source's name, the settings and the renderer by which its prompts are made.
SettingsFor = Callable[[str], tuple[Config, Renderer]]


def sft_sources(config: Config) -> list[tuple[str, str, Source]]:
    """Each entry of `sft.data`, its name, and its source."""
    entries = [config.sft.data] if isinstance(config.sft.data, str) else config.sft.data or []
    return [
        (entry, *named) for entry in entries for named in train_sources(DataConfig(train=[entry])).items()
    ]


def read_sft_data(
    config: Config, settings_for: SettingsFor, evaluated: HeldOut, rules: ReadingRules = NEW_RUN
) -> SftData:
    """No weights load. The examples are compared with the problems that are `evaluated`."""
    data, found = SftData(), Found()
    try:
        sources = sft_sources(config)
    except UserError as error:
        raise _under_its_own_key(error) from error
    for place, (entry, name, source) in enumerate(sources):
        label, (own, renderer) = f"sft.data {entry}", settings_for(name)
        findings = Findings()
        try:
            pairs = _read(replace(source, is_lenient=rules.is_lenient), own, renderer, findings)
        except UserError as error:
            raise _under_its_own_key(error) from error
        data.warnings += refuse(
            label, findings.refusals(len(pairs), source.options.max_dropped), rules.is_lenient
        )
        read = f"{counted(len(pairs), 'example')} ({findings.summary})"
        if config.tasks:
            read += f", with the prompts of the task {name}" if name in config.tasks else ", for no task"
        data.notes += [f"{label}: {line}" for line in (read, *findings.notes)]
        data.warnings += [f"{label}: {line}" for line in findings.warnings()]
        found += _without_overlap(pairs, label, f"sft.{place}/", own, evaluated, rules.dropped_examples, data)
    if not found:
        raise UserError(
            "every example of sft.data is in an evaluation set. Change one of them, or set "
            "data.drop_eval_overlap=false to be evaluated on what is trained on."
        )
    _split(found, config.sft.held_out, rules.is_lenient, data)
    return data


def _under_its_own_key(error: UserError) -> UserError:
    """The readers are those of `data.train`, and may say so."""
    cause = re.sub(r"^data\.train(: | )", "", str(error))
    return type(error)(f"sft.data {cause}" if cause.startswith("has ") else f"sft.data: {cause}")


def _read(source: Source, config: Config, renderer: Renderer, findings: Findings) -> Found:
    encoder = Encoder(config.sft, renderer, source.drops_suspect_rows)
    if source.location == WORKED_SUMS:
        worked = worked_sums(config.data.arithmetic)
        table = Table(WORKED_SUMS, "built in", list(worked[0]), enumerate(worked, 1))
    else:
        table = open_run(source, findings) or open_rows(source, findings)
    rows = list(conversations(table, source, findings))
    if "enable_thinking" not in config.data.chat_template_kwargs:
        _mark_rows_without_thinking(rows)
    instruct(rows, config, renderer.is_chat, findings, source.is_lenient)
    found = list(encoder.encode(rows, findings))
    if not found:
        raise UserError(" ".join([f"no usable example is in {table.name}:", *findings.losses()]))
    return found


def _mark_rows_without_thinking(rows: Sequence[Conversation]) -> None:
    """Data for a hybrid model mixes rows with thinking and without. The latter teach its mode without thinking."""
    plain = [row for row in rows if not row.has_thinking]
    if len(plain) < len(rows):
        for row in plain:
            row.thinking_is_off = True


def _without_overlap(
    found: Found,
    label: str,
    prefix: str,
    config: Config,
    evaluated: HeldOut,
    dropped_before: Collection[str] | None,
    data: SftData,
) -> Found:
    """What there is to say and to count goes into `data`."""
    shown = [conversation for conversation, _ in found]
    names = row_names(shown, prefix)
    questions = [q for each, name in zip(shown, names, strict=True) for q in questions_asked(each, name)]
    dropped, copies = choose_rows_to_drop(questions, evaluated, config.data.drop_eval_overlap, dropped_before)
    notes, warnings = describe_overlap(copies, evaluated, label, "example")
    data.notes += notes
    data.warnings += warnings
    data.copies += copies
    data.questions += [question for question in questions if question.row not in dropped]
    return [pair for pair, name in zip(found, names, strict=True) if name not in dropped]


def _split(found: Found, share: float, is_lenient: bool, data: SftData) -> None:
    keys = [conversation.key for conversation, _ in found]
    apart = _held_out_keys(keys, share)
    for (_, example), key in zip(found, keys, strict=True):
        (data.held_out if key in apart else data.train).append(example)
    if len(data.held_out) > MOST_HELD_OUT:
        fault = (
            f"{len(data.held_out) - MOST_HELD_OUT:,} examples of the held-out prompt would be lost, beyond the "
            f"{MOST_HELD_OUT:,} that are measured. Set sft.held_out=0 to train on them all."
        )
        data.warnings += refuse("sft.data", [fault], is_lenient)
        del data.held_out[MOST_HELD_OUT:]
    if share and not data.held_out:
        data.warnings.append("sft.data: every example has the same prompt, so none is held out.")
    tokens = sum(example.rollout.sampled_tokens for example in data.train)
    data.notes.append(
        f"sft.data: {counted(len(data.train), 'example')} with {counted(tokens, 'token')} to train on, "
        f"and {len(data.held_out):,} held out"
    )


def _held_out_keys(keys: Sequence[str], share: float) -> set[str]:
    """Whole prompts, in the order of their hashes, for as long as they fit."""
    sizes = dict(sorted(Counter(keys).items()))
    if not share or len(sizes) < 2:
        return set()
    left, chosen = min(MOST_HELD_OUT, max(1, round(share * len(keys)))), set()
    for key, size in sizes.items():
        if size <= left:
            left -= size
            chosen.add(key)
    return chosen or {min(sizes, key=sizes.__getitem__)}
