"""Reading samples.jsonl a line at a time, since it may be larger than memory."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cero.errors import UserError
from cero.records import Chat
from cero.runs import folder as files
from cero.runs.folder import RunFolder

ERROR = "Error: "  # how the reply to a call that failed begins


@dataclass(frozen=True)
class Transcript:
    """One rollout."""

    reward: float | None
    parts: dict[str, float]
    messages: list[Chat]
    truncated: bool
    tool_errors: list[tuple[str, str]]  # the tool, or "" if the call named none that exists, and the error
    failure: str
    crash: str  # of an agent, which counted against the model


@dataclass(frozen=True)
class SampledGroup:
    offset: int  # of its line
    size: int  # of that line, in bytes
    step: int
    prompt_index: int
    gold: str
    columns: dict[str, str]  # of its row, that a reward read
    rewards: list[float | None]  # of all its rollouts, though only some were kept
    kept: list[Transcript]  # from the highest reward to the lowest, and then those without one
    row: dict[str, Any]

    @property
    def kept_rewards(self) -> list[float]:
        return [each.reward for each in self.kept if each.reward is not None]

    @property
    def failing_tools(self) -> list[str]:
        return sorted({name for each in self.kept for name, _ in each.tool_errors})

    @property
    def kinds(self) -> list[str]:
        applies = {
            "failed": any(each.failure for each in self.kept),
            "crashed": any(each.crash for each in self.kept),
            "error": bool(self.failing_tools),
            "cut": any(each.truncated for each in self.kept),
            "mixed": len(set(self.kept_rewards)) > 1,
        }
        return [kind for kind, true in applies.items() if true]

    @property
    def opening(self) -> list[Chat]:
        """The messages before the model's first turn that all the kept rollouts share."""
        shared = []
        for first, *others in zip(*(each.messages for each in self.kept), strict=False):
            if first["role"] == "assistant" or any(other != first for other in others):
                break
            shared.append(first)
        return shared


def sampled_groups(folder: RunFolder, start: int = 0) -> Iterator[SampledGroup]:
    """From the line at that offset on. A run that is still going may have written half of the last."""
    path, offset = folder / files.SAMPLES, start
    try:
        with path.open("rb") as file:
            file.seek(start)
            for line in file:
                if line.endswith(b"\n") and not line.isspace():
                    yield _group(json.loads(line), offset, len(line))
                offset += len(line)
    except FileNotFoundError:
        return
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} has a damaged line at byte {offset:,} ({error!r:.200}). Remove that line."
        ) from error


def _group(row: dict[str, Any], offset: int, size: int) -> SampledGroup:
    kept = [_transcript(each, row) for each in (row, *row.get("others", ()))]
    return SampledGroup(
        offset=offset,
        size=size,
        step=int(row["step"]),
        prompt_index=row["prompt_index"],
        gold=row.get("gold", ""),
        columns=row.get("columns", {}),
        rewards=row.get("rewards", []),
        kept=sorted(kept, key=lambda each: (each.reward is None, -(each.reward or 0))),
        row=row,
    )


def _transcript(sample: Mapping[str, Any], row: Mapping[str, Any]) -> Transcript:
    if "messages" in sample:
        messages = row["messages"][: sample.get("shared_messages", 0)] + sample["messages"]
    else:
        texts = {"user": row.get("prompt"), "assistant": sample["response"]}
        messages = [{"role": role, "content": text} for role, text in texts.items() if text is not None]
    # Without that list, the errors are found in the tools' replies.
    errors = sample.get("tool_errors") or [
        (message.get("name", ""), message["content"].removeprefix(ERROR))
        for message in messages
        if is_error(message)
    ]
    return Transcript(
        reward=sample["reward"],
        parts=sample.get("parts", {}),
        messages=messages,
        truncated=sample.get("truncated", False),
        tool_errors=[(name, error) for name, error in errors],
        failure=sample.get("failure") or "",
        crash=sample.get("crash", ""),
    )


def is_error(message: Chat) -> bool:
    return message["role"] == "tool" and message["content"].startswith(ERROR)
