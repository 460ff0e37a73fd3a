"""The prompts of a run that an earlier release began."""

import hashlib
import json
import logging
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cero.chat.message import Message, as_dicts, question_of, with_question
from cero.chat.reading import ROLES
from cero.config import Config
from cero.config.data import SETTLING, SourceOptions
from cero.data import hub
from cero.data.cells import PLAIN_NUMBER, gold_key
from cero.data.instructing import add_instructions
from cero.data.pictures import USUAL_COLUMNS
from cero.data.prepare import PreparedData, read_entries
from cero.data.problems import Entry, prompt_id
from cero.data.schemas import MEDIA_COLUMNS, SYSTEM_COLUMNS, TOOL_COLUMNS, ignored_columns
from cero.data.sources import BENCHMARKS, Source, eval_sources, local_path, source_files, train_sources
from cero.data.templating import make_prompts
from cero.records import Problem, Prompt
from cero.runs import folder as files
from cero.runs.folder import FORMAT_VERSION, MIGRATED, STORED_PROMPTS, RunFolder
from cero.runs.stored_inputs import PROBE, file_digests, label_of, read_copy
from cero.runs.stored_prompts import prompts_in
from cero.task import Task, Tasks

FREE_KEYS = {"train", "ignore_columns", *SETTLING}  # of `data`. The others chose or shaped the prompts
WORD, COMMAND = re.compile("[a-z]{2,}"), re.compile(r"\\[a-z]{2,}")
logger = logging.getLogger("cero")


def earlier_prompts(
    config: Config, tasks: Tasks, folder: RunFolder, identity: Mapping[str, Any]
) -> list[Prompt]:
    """None are found for a run of today's, or if the data has changed, which `reconcile` then reports."""
    if MIGRATED not in identity:
        return []
    copy = read_copy(folder, STORED_PROMPTS)
    if copy and identity["format"] == FORMAT_VERSION:
        return []
    if copy and copy[0] == _format_3_label(config, tasks, identity):
        return list(map(_with_todays_roles, prompts_in(copy[1])))
    if config.tasks or (copy and identity[MIGRATED]["stored_its_prompts"]):
        return []
    return _found_again(tasks[""], folder, identity)


def _with_todays_roles(prompt: Prompt) -> Prompt:
    """Such as `developer`. Episodes open with these messages."""
    messages = tuple(replace(each, role=ROLES.get(each.role, each.role)) for each in prompt.messages)
    return replace(prompt, messages=messages)


def _format_3_label(config: Config, tasks: Tasks, identity: Mapping[str, Any]) -> str:
    labels = {name: _format_3_task_label(task, identity) for name, task in tasks.items()}
    stated = {name: [labels[name], task.column, task.data.get("date")] for name, task in config.tasks.items()}
    return hashlib.sha256(json.dumps(stated).encode()).hexdigest() if stated else labels[""]


def _format_3_task_label(task: Task, identity: Mapping[str, Any]) -> str:
    config, tokenizer, offer = task.config, task.renderer.tokenizer, task.renderer.offer
    data = config.data.model_copy(
        update=dict.fromkeys(SETTLING)
    )  # it had none, and shipped configs now set them
    reward, evals = config.reward, eval_sources(config.eval.sets) if data.drop_eval_overlap else {}
    return label_of(
        [
            identity["facts"]["data_digest"],
            {name: _format_3_content(source) for name, source in train_sources(data).items()},
            [_format_3_content(source) for source in evals.values()],
            _format_3_options(data),
            [reward.answer_format, reward.uses_math, reward.uses_own, bool(reward.functions)],
            config.distils_throughout,
            [config.environment.opens_episodes, config.environment.reads_rows],
            [offer.schemas, offer.notice] if task.environment else None,
            [sorted(tokenizer.get_vocab().items()), tokenizer(PROBE)["input_ids"]],
            [tokenizer.chat_template, tokenizer.bos_token, tokenizer.eos_token],
        ]
    )


def _format_3_options(options: SourceOptions) -> dict[str, Any]:
    """`drop_eval_overlap` was off by default."""
    changed = options.model_dump(exclude_defaults=True, exclude={"train", "date", "drop_eval_overlap"})
    if getattr(options, "drop_eval_overlap", False):
        changed["drop_eval_overlap"] = True
    return {key: changed[key] for key in type(options).model_fields if key in changed}


def _format_3_content(source: Source) -> list[Any]:
    return [file_digests(_format_3_files(source)) or source.location, _format_3_options(source.options)]


def _format_3_files(source: Source) -> Sequence[Path]:
    """`datasets` read folders and hub sets, and its own copies were hashed."""
    import datasets

    path = local_path(source.location)
    is_local = source.location not in BENCHMARKS and os.path.lexists(path)
    if source.is_built_in or (is_local and (path.is_file() or hub.is_saved(path))):
        return source_files(source)
    name = str(path.resolve()) if is_local else BENCHMARKS.get(source.location, source.location)
    with hub.using_the_folder(path) if is_local else hub.using_the_hub(name):
        loaded = datasets.load_dataset(name, source.options.subset)
    return hub.loaded_table(name, "", loaded, source.options, source.usual_splits, ()).files


def _found_again(task: Task, folder: RunFolder, identity: Mapping[str, Any]) -> list[Prompt]:
    """The run recorded each prompt's id, text and gold. Today's reading of its data gives the rest."""
    config, began = task.config, identity["config"]
    settings = config.data.model_dump(mode="json", exclude=FREE_KEYS)
    if any(began["data"][key] != value for key, value in settings.items()):
        return []
    if began["reward"]["answer_format"] != config.reward.answer_format:
        return []
    try:
        rows = pq.read_table(folder / files.PROMPTS, columns=["id", "text", "gold"]).to_pylist()
    except (OSError, pa.ArrowException) as error:
        logger.warning("Cannot read %s (%s), so the data is read anew.", folder / files.PROMPTS, error)
        return []
    entries = _todays_entries(config)
    by_key = {
        key: entry for entry in reversed(entries) for key in _keys_of(entry)
    }  # the first of several wins
    matched, used = [], set()
    for saved in (Problem(**row) for row in rows):
        keys = (saved.id, f"text {saved.text}", "line " + saved.text.partition("\n")[0])
        entry = next((by_key[key] for key in keys if key in by_key), None)
        if entry is None or _is_another_gold(saved.gold, entry.problem.gold):
            return []
        used.add(entry.problem.text)
        matched.append(_as_saved(entry, saved, config))
    cut_nothing = not config.data.drop_eval_overlap and len(rows) != config.data.max_prompts
    return [] if cut_nothing and _has_gained(entries, used, task) else _prompts(matched, task)


def _todays_entries(config: Config) -> list[Entry]:
    """With every gold. Releases that stored no prompts passed over tools, calls and images."""
    # As if system messages were to be replaced, so that they tell no problems apart.
    merging = config.model_copy(update={"data": config.data.model_copy(update={"system_prompt": ""})})
    entries = []
    for name, source in train_sources(config.data).items():
        if not source.is_built_in:
            passed_over = (*TOOL_COLUMNS, *SYSTEM_COLUMNS, *MEDIA_COLUMNS, *USUAL_COLUMNS)
            unseen = "+".join([*ignored_columns(source.options), *passed_over])
            source = replace(source, options=source.options.model_copy(update={"ignore_columns": unseen}))
        source = replace(source, is_lenient=True)
        for entry in read_entries("", source, merging, lambda golds: [True] * len(golds), PreparedData()):
            messages = tuple(Message(message.role, message.content) for message in entry.messages)
            entries.append(replace(entry, problem=replace(entry.problem, source=name), messages=messages))
    return entries


def _keys_of(entry: Entry) -> list[str]:
    """A line stays the same where a story or the choices around it are read differently."""
    text = entry.problem.text
    lines = [f"line {line}" for line in text.split("\n")]
    return [*lines, f"text {text}", prompt_id(entry.messages, text, entry.prefill), entry.problem.id]


def _is_another_gold(saved: str, read: str) -> bool:
    """No rule of reading turns one number, word or LaTeX command into another."""
    of_one_kind = any(
        kind.fullmatch(saved) and kind.fullmatch(read) for kind in (PLAIN_NUMBER, WORD, COMMAND)
    )
    return of_one_kind and gold_key(saved) != gold_key(read)


def _as_saved(entry: Entry, saved: Problem, config: Config) -> Entry:
    read, row = entry.problem, entry.problem.row
    messages = with_question(entry.messages, question_of(entry.messages).replace(read.text, saved.text, 1))
    if row:
        prompt = (
            row.prompt.replace(read.text, saved.text, 1)
            if isinstance(row.prompt, str)
            else as_dicts(messages)
        )
        keeps_its_gold = saved.gold == read.gold or config.reward.uses_math
        row = replace(row, prompt=prompt, gold=row.gold if keeps_its_gold else saved.gold or None)
    problem = replace(read, id=saved.id, text=saved.text, gold=saved.gold, row=row)
    return replace(entry, problem=problem, messages=messages)


def _has_gained(entries: Sequence[Entry], used: set[str], task: Task) -> bool:
    """Whether the data has a new problem that the run would surely have kept."""
    copies = Counter(entry.problem.text for entry in entries)
    new = [entry for entry in entries if entry.problem.text not in used and copies[entry.problem.text] == 1]
    plain = [entry for entry in new if PLAIN_NUMBER.fullmatch(entry.problem.gold)]
    return any(
        len(prompt.token_ids) <= task.config.data.max_prompt_tokens for prompt in _prompts(plain, task)
    )


def _prompts(entries: Sequence[Entry], task: Task) -> list[Prompt]:
    instructed = add_instructions(entries, task.config, training=True, is_lenient=True).entries
    return make_prompts(instructed, task.renderer, for_episodes=task.config.environment.is_on)
