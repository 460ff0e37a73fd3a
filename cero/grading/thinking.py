"""Telling a model's thinking from its reply, in the markers of each family."""

import re

# What opens thinking, and what closes it.
MARKERS = {
    "Qwen, DeepSeek, Seed": (
        r"<(?:seed:)?(?:think|thinking|thought)>",
        r"</(?:seed:)?(?:think|thinking|thought)>",
    ),
    "gpt-oss": (
        r"<\|channel\|> ?(?:analysis|commentary)",
        r"<\|channel\|> ?final(?: ?<\|constrain\|>\w*| \w+)?(?:<\|message\|>)?",
    ),
    "Mistral": (r"\[THINK\]", r"\[/THINK\]"),
    "Gemma": (r"<\|channel>", r"<channel\|>"),
    "Kimi": ("◁think▷", "◁/think▷"),
    "Command": (r"<\|START_THINKING\|>", r"<\|END_THINKING\|>"),
    "OpenThinker": (r"<\|begin_of_thought\|>", r"<\|end_of_thought\|>"),
}
OPENING, CLOSING = (re.compile("|".join(side)) for side in zip(*MARKERS.values(), strict=True))
END_OF_TURN = re.compile(r"<\|(?:return|end)\|>\s*\Z")


def after_thinking(response: str, opens_thinking: bool = False) -> str:
    """Empty if the thinking never ends."""
    *thoughts, reply = CLOSING.split(response)
    return "" if OPENING.search(reply) or (opens_thinking and not thoughts) else END_OF_TURN.sub("", reply)


def ends_in_thinking(text: str) -> bool:
    return OPENING.search(CLOSING.split(text)[-1]) is not None
