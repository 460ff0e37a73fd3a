"""The prompts of a run that the first release started, as that release read them.

Such a run stores each prompt's id, text and gold, but not its tokens. So its source is read again by the old
rules, which are frozen here, and the caller checks the result against the run's digest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cero.builtin_tasks.arithmetic import arithmetic_split
from cero.compat.released_reading import RELEASED
from cero.config import Config
from cero.data import schemas
from cero.data.cells import PLAIN_NUMBER, gold_key
from cero.data.instructing import word_prompts
from cero.data.instructions import bare_problem
from cero.data.problems import Entry
from cero.data.schemas import Message
from cero.data.sources import ARITHMETIC, open_source, train_sources
from cero.data.table import cell_text
from cero.data.templating import Templater
from cero.grading.marks import THOUSANDS, closing_brace
from cero.records import Problem, Prompt, problem_id


def prompts_as_first_read(config: Config, tokenizer: Any, ids: Sequence[str]) -> list[Prompt] | None:
    """None if the source has lost one of these prompts, or has gained one that the run would have kept."""
    entries = _entries(config)
    if not set(ids) <= entries.keys():
        return None
    templater = Templater(tokenizer, config.data, keep_default_system=True, shields=False)
    worded = word_prompts(list(entries.values()), config, training=True, rules=RELEASED).entries
    prompts = {prompt.problem.id: prompt for prompt in templater.prompts(worded)}
    kept = [prompts.pop(key) for key in ids]
    nothing_cut = not config.data.drop_eval_overlap and len(ids) != config.data.max_prompts
    gained = any(
        PLAIN_NUMBER.fullmatch(prompt.problem.gold) and len(prompt.token_ids) <= config.data.max_prompt_tokens
        for prompt in prompts.values()
    )
    return None if nothing_cut and gained else kept


def _entries(config: Config) -> Mapping[str, Entry]:
    source = train_sources(config.data).get("")
    if source is None:
        return {}
    if source.location == ARITHMETIC:
        problems, _ = arithmetic_split(config.data.arithmetic)
        return {problem.id: Entry(problem, (Message("user", problem.text),), 0) for problem in problems}
    source = replace(source, rules=RELEASED)
    table = open_source(source, schemas.wanted_columns(source))
    schema = replace(schemas.find_schema(table, source), before=(), choices=())
    entries: dict[str, Entry] = {}
    conflicting = set()
    for number, row in table.rows:
        value, gold = schemas.cell(row, schema.prompt), _gold(schemas.cell(row, schema.answer))
        messages = (
            schemas.read_messages(value)
            if isinstance(value, list)
            else (Message("user", cell_text(value) or ""),)
        )
        if gold and messages and (text := bare_problem(messages[-1].content)):
            key = problem_id("\n".join([*(m.content for m in messages[:-1] if m.role != "system"), text]))
            rate = schemas.read_pass_rate(schemas.cell(row, schema.pass_rate))
            turns = tuple(Message(role, content.strip()) for role, content, _ in messages)
            first = entries.setdefault(key, Entry(Problem(key, text, gold, rate), turns, number))
            if gold_key(first.problem.gold) != gold_key(gold):
                conflicting.add(key)
    return {key: entry for key, entry in entries.items() if key not in conflicting}


def _gold(value: Any) -> str:
    text = (cell_text(value[0] if isinstance(value, list) and len(value) == 1 else value) or "").strip()
    if "####" in text and "\n" not in (final := text.rpartition("####")[2].strip()):
        return final.replace(",", "") if THOUSANDS.fullmatch(final) else final
    if "\\boxed{" not in text:
        return text
    start = text.rindex("\\boxed{") + len("\\boxed")
    end = closing_brace(text, start, len(text))
    return "" if end is None else text[start + 1 : end].strip()
