"""The prompts of a run of the last release that did not store them.

It read files as today, but left out a row's tools and calls, and knew a problem without its system message.
"""

from collections import Counter
from collections.abc import Sequence

from cero.compat.released_reading import RELEASED
from cero.compat.second_reading import entries_without_calls
from cero.config import Config
from cero.data.bare_rows import labelled
from cero.data.cells import PLAIN_NUMBER
from cero.data.instructing import word_prompts
from cero.data.prepare import MOST_CHARACTERS_A_TOKEN, PreparedData, merged_sources
from cero.data.problems import Entry
from cero.data.templating import Templater
from cero.records import Prompt


def prompts_as_third_read(
    config: Config, templater: Templater, ids: Sequence[str], check: bool
) -> list[Prompt] | None:
    """None if the source has lost one. To `check` is to look for a new one that the run would have kept, too."""
    sources = entries_without_calls(config)
    copies = Counter(entry.problem.id for entries in sources.values() for entry in entries)
    worded = {}
    for name, entries in sources.items():
        firsts: dict[str, Entry] = {}
        for entry in entries:
            firsts.setdefault(entry.problem.id, entry)
        worded[name] = list(
            map(labelled, word_prompts(list(firsts.values()), config, training=True, rules=RELEASED).entries)
        )
    by_id = {entry.problem.id: entry for entry in merged_sources(worded, config.data, PreparedData())}
    kept = set(ids)
    # Several sources were interleaved by how many golds of each that release's grader could read.
    order = by_id if len(sources) == 1 else ids
    nothing_cut = check and not config.data.drop_eval_overlap and len(ids) != config.data.max_prompts
    gained = [
        entry
        for key, entry in by_id.items()
        if nothing_cut and key not in kept and copies[key] < 2
        if not config.reward.uses_math or PLAIN_NUMBER.fullmatch(entry.problem.gold)
    ]
    if not kept <= by_id.keys() or any(
        len(prompt.token_ids) <= config.data.max_prompt_tokens
        for entry in gained
        if len(entry.problem.text) <= config.data.max_prompt_tokens * MOST_CHARACTERS_A_TOKEN
        for prompt in templater.prompts([entry])
    ):
        return None
    return templater.prompts([by_id[key] for key in order if key in kept])
