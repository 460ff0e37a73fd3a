"""The stable id of a problem."""

import hashlib
import unicodedata


def problem_id(question: str) -> str:
    """The same for every copy of a question, whatever its white space and however its accents are encoded."""
    canonical = " ".join(unicodedata.normalize("NFC", question).split())
    return hashlib.sha256(canonical.encode(errors="replace")).hexdigest()[:16]
