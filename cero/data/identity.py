"""The stable id of a problem."""

import hashlib


def problem_id(question: str) -> str:
    """The same for every copy of a question, whatever its white space."""
    return hashlib.sha256(" ".join(question.split()).encode(errors="replace")).hexdigest()[:16]
