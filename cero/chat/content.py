"""Whether a chat template is given a message's content as text or as parts."""

from collections.abc import Sequence
from typing import Any, Literal

from jinja2 import TemplateError

from cero.chat.message import Chat
from cero.images.names import ImageName
from cero.images.store import images

# With `text`, an image's mark passes through the template as any text does.
ContentForm = Literal["text", "images_as_parts", "parts"]
WORDS = "⟦1⟧"


def content_form(tokenizer: Any, placeholder: str) -> ContentForm:
    def written(content: Any) -> str:
        try:
            return tokenizer.apply_chat_template([{"role": "user", "content": content}], tokenize=False)
        except (TemplateError, TypeError):
            return ""

    if not placeholder or placeholder not in written([{"type": "image"}, {"type": "text", "text": WORDS}]):
        return "text"
    return "images_as_parts" if WORDS in written(WORDS) else "parts"  # SmolVLM2's leaves plain text out


def in_form(chats: Sequence[Chat], form: ContentForm) -> tuple[list[Chat], list[str]]:
    """With the marks of the images that became parts. Templates show those only in the user's turns."""
    if form == "text":
        return list(chats), []
    shown, marks = [], []
    for chat in chats:
        pieces = images().split(chat["content"]) if chat["role"] == "user" else [chat["content"]]
        own = [piece.mark for piece in pieces if isinstance(piece, ImageName)]
        parts = [
            {"type": "text", "text": p} if isinstance(p, str) else {"type": "image"} for p in pieces or [""]
        ]
        shown.append(chat | {"content": parts} if own or form == "parts" else chat)
        marks += own
    return shown, marks
