"""The successes of a run's steps from before it had successes.jsonl."""

import re
from collections.abc import Iterator
from typing import Any

import pyarrow.parquet as pq

from cero.chat.plain_calls import as_said
from cero.config.reward import RewardConfig
from cero.config.yaml_text import parse_yaml
from cero.errors import UserError
from cero.runs import folder as files
from cero.runs.folder import RunFolder

Row = dict[str, Any]
SHORTENED = re.compile(r" \[… [\d,]+ characters …\] ")


def sampled_successes(
    folder: RunFolder, before: int | None, too_long: list[int]
) -> Iterator[tuple[int, Row]]:
    """Those before a step that samples.jsonl has whole, at most one a group. The lines of others go to `too_long`."""
    if before == 1:
        return
    try:
        config = parse_yaml((folder / files.CONFIG).read_text(), str(folder / files.CONFIG))
        # Such a run has had the journal from its first step.
        if config.get("tasks") or config.get("environment", {}).get("agent"):
            return
        stated = config.get("reward", {})
        reward = RewardConfig(**{key: stated[key] for key in stated.keys() & RewardConfig.model_fields})
        problems = pq.read_table(folder / files.PROMPTS, columns=["text"])["text"].to_pylist()
        for number, line in enumerate(folder.read_rows(files.SAMPLES), 1):
            if before is not None and line["step"] >= before:
                break
            won = [each for each in (line, *line.get("others", [])) if _succeeded(each, reward)]
            whole = [each for each in won if "messages" in each or not SHORTENED.search(each["response"])]
            if whole and "messages" in line:
                shared = line["messages"][: whole[0].get("shared_messages", 0)]
                yield number, _episode(shared + whole[0]["messages"], problems[line["prompt_index"]], config)
            elif whole:
                yield number, {"problem": problems[line["prompt_index"]], "completion": whole[0]["response"]}
            elif won:
                too_long.append(number)
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise UserError(f"the run {folder.path} is damaged: {error!r:.300}. Restore its files.") from error


def _succeeded(sample: Row, reward: RewardConfig) -> bool:
    value = sample["parts"].get(reward.decider.label) if sample.get("parts") else sample["reward"]
    is_whole = not (sample.get("truncated") or sample.get("failure"))
    return is_whole and value is not None and value >= reward.success_threshold


def _episode(messages: list[Row], problem: str, config: dict[str, Any]) -> Row:
    """The model's own turns follow the one that poses the problem."""
    asked = [n for n, m in enumerate(messages) if m["role"] == "user"]
    asked = asked[len(config.get("data", {}).get("example", [])) // 2 :]
    start = 1 + next((n for n in asked if problem in messages[n]["content"]), asked[0])
    start += [m["role"] for m in messages[start : start + 2]] == ["assistant"] * 2  # a prefill
    plain = config.get("environment", {}).get("calls") == "plain"
    return {"prompt": messages[:start], "completion": as_said(messages[start:], plain)}
