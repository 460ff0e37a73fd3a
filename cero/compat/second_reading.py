"""The prompts of a run that began under other rules for reading files.

The run's own record gives each prompt's id, text and gold, so no old rule is needed. The source gives only what
the record lacks: the turns around the problem, and the columns. The caller checks the result against the digest.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cero.compat.released_reading import RELEASED
from cero.compat.templating import EarlierTemplater
from cero.config import Config
from cero.data.cells import PLAIN_NUMBER, gold_key
from cero.data.instructing import word_prompts
from cero.data.prepare import PreparedData, read_entries
from cero.data.problems import Entry, prompt_id
from cero.data.schemas import MEDIA_COLUMNS, TOOL_COLUMNS
from cero.data.sources import train_sources
from cero.records import Problem, Prompt


def entries_without_calls(config: Config) -> dict[str, list[Entry]]:
    """By source, with every gold. Releases that stored no prompts passed over tools, calls and images."""
    unseen = {"ignore_columns": "+".join((*TOOL_COLUMNS, *MEDIA_COLUMNS))}
    # As if system messages were to be replaced, so that they tell no problems apart.
    merging = config.model_copy(update={"data": config.data.model_copy(update={"system_prompt": ""})})
    found = {}
    for name, source in train_sources(config.data).items():
        source = replace(source, rules=RELEASED)
        if not source.is_built_in:
            source = replace(source, options=source.options.model_copy(update=unseen))
        entries = read_entries("", source, merging, lambda golds: [True] * len(golds), PreparedData())
        found[name] = [_without_calls(replace(e, problem=replace(e.problem, source=name))) for e in entries]
    return found


def _without_calls(entry: Entry) -> Entry:
    if not entry.context:
        return entry
    problem, row = entry.problem, entry.problem.row
    if row is None:
        problem = replace(problem, id=prompt_id(entry.messages, problem.text, entry.prefill))
    elif isinstance(row.prompt, list):
        turns = [{"role": turn["role"], "content": turn["content"]} for turn in row.prompt]
        problem = replace(problem, row=replace(row, prompt=turns))
    messages = tuple(message._replace(of_calls="") for message in entry.messages)
    return replace(entry, problem=problem, messages=messages, context="")


def prompts_as_begun(config: Config, tokenizer: Any, saved: Sequence[Problem]) -> list[Prompt] | None:
    """None if the source has lost one of them, or differs in a way that no rule of reading could explain."""
    sources = entries_without_calls(config)
    entries = [entry for source in sources.values() for entry in source]
    # Backwards, so that the first of several has the key.
    by_key = {
        key: entry
        for entry in reversed(entries)
        for key in (prompt_id(entry.messages, entry.problem.text, entry.prefill), *_keys(entry.problem))
    }
    begun: dict[str, list[Entry]] = {name: [] for name in sources}
    used = set()
    for problem in saved:
        entry = next((by_key[key] for key in _keys(problem) if key in by_key), None)
        if entry is None or _is_another_number(problem.gold, entry.problem.gold):
            return None
        used.add(entry.problem.text)
        begun[entry.problem.source].append(_as_saved(entry, problem, config))

    templater = EarlierTemplater(tokenizer, config.data)

    def prompts(some: Sequence[Entry]) -> list[Prompt]:
        return (
            templater.prompts(word_prompts(some, config, training=True, rules=RELEASED).entries)
            if some
            else []
        )

    copies = Counter(entry.problem.text for entry in entries)
    new = [e for e in entries if e.problem.text not in used and copies[e.problem.text] == 1]
    nothing_cut = not config.data.drop_eval_overlap and len(saved) != config.data.max_prompts
    plain = [entry for entry in new if nothing_cut and PLAIN_NUMBER.fullmatch(entry.problem.gold)]
    if any(len(prompt.token_ids) <= config.data.max_prompt_tokens for prompt in prompts(plain)):
        return None  # the run would have kept this one
    by_id = {prompt.problem.id: prompt for some in begun.values() for prompt in prompts(some)}
    return [by_id[problem.id] for problem in saved]


def _keys(problem: Problem) -> tuple[str, str, str]:
    """The surest first. The first line stays where only the choices are read differently."""
    return problem.id, "text " + problem.text, "line " + problem.text.partition("\n")[0]


def _is_another_number(saved: str, read: str) -> bool:
    return bool(PLAIN_NUMBER.fullmatch(saved) and PLAIN_NUMBER.fullmatch(read)) and gold_key(
        saved
    ) != gold_key(read)


def _as_saved(entry: Entry, saved: Problem, config: Config) -> Entry:
    *turns, last = entry.messages
    last = last._replace(content=last.content.replace(entry.problem.text, saved.text, 1))
    row = entry.problem.row
    if row and isinstance(row.prompt, str):
        row = replace(row, prompt=row.prompt.replace(entry.problem.text, saved.text, 1))
    if row and saved.gold != entry.problem.gold and not config.reward.uses_math:
        row = replace(row, gold=saved.gold or None)
    problem = replace(entry.problem, id=saved.id, text=saved.text, gold=saved.gold, row=row)
    return replace(entry, problem=problem, messages=(*turns, last))
