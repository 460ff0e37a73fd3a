"""A student and a teacher that end a turn with different tokens, as a base model and an instruct model do.

Taken token by token, the teacher would punish every end of the student's. So ending the turn counts as one event.
"""

from dataclasses import dataclass
from typing import Any

import torch

from cero.config import Config
from cero.models.source import ModelSource
from cero.models.tokenizer import end_of_turn

ANY_END = -1  # among a teacher's top tokens, it stands for all of the student's end tokens together


@dataclass(frozen=True)
class EndTokens:
    """Translates between the two models. Each field holds token ids."""

    students: list[int]
    either: list[int]  # the student's and the teacher's
    merged: int  # the one of the student's that gets the teacher's probability of them all
    replaced: list[int]  # those of the student's in whose place the teacher reads its own
    teachers_own: int

    @staticmethod
    def between(student: ModelSource, teacher: ModelSource, config: Config) -> "EndTokens | None":
        """None if both end a turn alike."""
        shared = min(student.config.vocab_size, teacher.config.vocab_size)
        students = [token for token in student.stop_ids if token < shared]
        teachers = [token for token in teacher.stop_ids if token < shared]
        either = sorted({*students, *teachers})
        if not students or not teachers or len(either) == 1 or _end_alike(student, teacher, config):
            return None
        merged = _turn_end(student, students)
        # A template's other end tokens say more than that, such as that a tool's result comes next.
        template, spelled = str(student.tokenizer.chat_template), student.tokenizer.decode
        replaced = [token for token in students if token == merged or spelled([token]) not in template]
        return EndTokens(students, either, merged, replaced, _turn_end(teacher, teachers))

    def as_teacher_reads(self, token_ids: torch.Tensor, positions: torch.Tensor) -> torch.Tensor:
        """With its own token after each turn. A sequence's first token ends none, though it may be the EOS."""
        ends_a_turn = _is_among(token_ids, self.replaced) & (positions > 0)
        return token_ids.masked_fill(ends_a_turn, self.teachers_own)

    def as_targets(self, token_ids: torch.Tensor) -> torch.Tensor:
        """Where to look up the student's sampled tokens in merged logits."""
        return token_ids.masked_fill(_is_among(token_ids, self.students), self.merged)

    def merge_(self, logits: torch.Tensor) -> None:
        """In the teacher's logits, gives the probability of every end token to one."""
        total = logits[..., self.either].logsumexp(-1)
        logits[..., self.either] = -torch.inf
        logits[..., self.merged] = total

    def translate_for(self, teacher: Any) -> None:
        """Makes the teacher's transformers model read and write the student's end tokens when it generates."""

        def before(_model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            positions = kwargs["position_ids"].reshape(-1, *args[0].shape)[0]  # M-RoPE has three of them
            return (self.as_teacher_reads(args[0], positions),), kwargs

        teacher.register_forward_pre_hook(before, with_kwargs=True)
        teacher.register_forward_hook(lambda _model, _args, output: self.merge_(output.logits))


def _end_alike(student: ModelSource, teacher: ModelSource, config: Config) -> bool:
    """Stopping at the same tokens is not enough: Qwen's base and instruct models do, and each writes another."""
    taught_by_sft = end_of_turn(student.tokenizer) if config.sft.data else None
    if taught_by_sft is not None and not teacher.declared_ends.includes(taught_by_sft):
        return False
    return (
        student.stop_ids == teacher.stop_ids
        and student.declared_ends == teacher.declared_ends
        and student.tokenizer.eos_token_id == teacher.tokenizer.eos_token_id
    )


def _turn_end(model: ModelSource, ends: list[int]) -> int:
    """The one of `ends` that closes a turn in the model's chat template, or else its EOS."""
    for token in (end_of_turn(model.tokenizer), model.tokenizer.eos_token_id):
        if token is not None and token in ends:
            return token
    return ends[0]


def _is_among(token_ids: torch.Tensor, tokens: list[int]) -> torch.Tensor:
    return torch.isin(token_ids, token_ids.new_tensor(tokens))
