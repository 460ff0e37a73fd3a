"""What can refuse SFT, a teacher or a KL reference, before any weights load."""

from cero.chat.shield import Shield
from cero.config import Config
from cero.config.learner import ModelConfig
from cero.data.sft.example import SftData
from cero.errors import UserError
from cero.images.names import ImageName
from cero.learner.sequence_parallel import require_splittable
from cero.models.fingerprint import fingerprint
from cero.models.source import ModelSource, open_model
from cero.models.tokenizer import possible_tokens
from cero.models.untrained import untrained_tokens
from cero.models.vision.vision import Vision
from cero.runs.checkpoints import list_checkpoints
from cero.runs.folder import CHECKPOINTS, REFERENCE, RunFolder
from cero.runs.state import RunState

TEACHER = "teacher"


def require_teachable_tokens(
    config: Config, source: ModelSource, sft: SftData | None, folder: RunFolder
) -> None:
    """Each token needs an embedding. LoRA, which freezes the output head, also needs a row there that was trained.

    Rewards and a teacher do not: under them, the model may go on ending its turns with its own token.
    """
    if not sft:
        return
    for example in (*sft.train, *sft.held_out):
        source.require_embeddings([max(example.prompt_ids), int(example.rollout.token_ids.max())])
    if not config.lora.rank or list_checkpoints(folder / CHECKPOINTS):  # a run that has begun may go on
        return
    trained: set[int] = set()
    for example in sft.train:
        trained.update(example.rollout.token_ids[example.rollout.sampled].tolist())
    special = trained & {*source.stop_ids, *Shield(source.tokenizer).controls}
    untrained = untrained_tokens(source, special)
    if untrained:
        names = ", ".join(map(repr, source.tokenizer.convert_ids_to_tokens(untrained)))
        # Without the template, a reply ends with the EOS.
        template_ends = set(source.stop_ids) - {source.tokenizer.eos_token_id}
        plain = ", or set data.template=plain" if template_ends.issuperset(untrained) else ""
        raise UserError(
            f"the SFT data would teach {config.model.path} to write {names}, which it was never trained on, as is "
            "usual in a base model. LoRA cannot teach that, since it leaves the output head frozen. Set "
            f"lora.rank=null to train all weights, or start from an instruct model{plain}."
        )


def open_teacher(config: Config, student: ModelSource, context: int) -> ModelSource:
    """It must read the student's tokens, and as many of them."""
    path = str(config.teacher.path)
    try:
        of_images = (
            config.model.model_dump(include={"image_processor", "image_cache_mib"}) if student.seen_by else {}
        )
        teacher = open_model(ModelConfig(path=path, dtype=config.model.dtype, **of_images))
    except UserError as error:
        raise type(error)(str(error).replace("model.path", "teacher.path")) from error
    ours, theirs = (
        {index: token for token, index in model.tokenizer.get_vocab().items()} for model in (student, teacher)
    )
    if differing := sorted(
        index for index in ours.keys() | theirs.keys() if ours.get(index) != theirs.get(index)
    ):
        first = differing[0]
        mine, other = (repr(tokens[first]) if first in tokens else "no token" for tokens in (ours, theirs))
        raise UserError(
            f"teacher.path: {path} has another vocabulary than {config.model.path}. They differ in {len(differing):,} "
            f"token(s): number {first:,} is {other} for the teacher and {mine} for the student. Choose a teacher of "
            "the student's family, or have this one write examples for sft.data."
        )
    if student.seen_by:
        teacher = _seeing_alike(teacher, student.seen_by)
    require_splittable(config, teacher, ranks=config.learner.sequence_parallel)
    teacher.require_embeddings(possible_tokens(student.tokenizer))
    if context > teacher.context:
        raise UserError(
            f"teacher.path: a prompt and its response may come to {context:,} tokens, and {path} reads only "
            f"{teacher.context:,}. Lower rollout.max_new_tokens and eval.max_new_tokens, or choose another teacher."
        )
    return teacher.for_context(context)


def _seeing_alike(teacher: ModelSource, student: Vision) -> ModelSource:
    """It reads the student's tokens, so each image must take the same places."""
    sizes = [
        ImageName(width, height, "") for width, height in ((32, 32), (640, 480), (999, 3001), (8000, 8000))
    ]
    if teacher.vision is None or any(
        teacher.vision.placement(each) != student.placement(each) for each in sizes
    ):
        raise UserError(
            f"teacher.path: {teacher.path} cannot see images, or gives them other tokens than the student does. "
            "Choose a teacher of the student's family, or have this one write examples for sft.data."
        )
    return teacher.seeing()


def teacher_if_needed(
    config: Config, state: RunState, student: ModelSource, context: int
) -> ModelSource | None:
    """Once the rewards have taken over, its files may be gone."""
    is_needed = config.teacher.path and not (state.rewards_began or config.is_sft_only)
    return open_teacher(config, student, context) if is_needed else None


def require_same_models(
    config: Config, state: RunState, teacher: ModelSource | None, folder: RunFolder
) -> None:
    """Notes the teacher's fingerprint in `state`, the first time."""
    if (
        teacher
        and (before := state.fingerprints.setdefault(TEACHER, teacher.fingerprint)) != teacher.fingerprint
    ):
        raise UserError(
            f"the run began under other weights than those now in {config.teacher.path}: their fingerprint was "
            f"{before} and is {teacher.fingerprint}. Restore that teacher, or start a new run."
        )
    if not (state.rewards_began and config.refers_to_its_own_model):
        return
    path = folder / REFERENCE
    if REFERENCE not in state.fingerprints:
        raise UserError(
            "the KL term needs the model as it was when the rewards took over, which a run without that term does "
            "not keep. Set loss.kl_coefficient=0, or start a new run."
        )
    if not path.is_dir() or fingerprint(str(path)) != state.fingerprints[REFERENCE]:
        raise UserError(
            f"{path}, the model that the KL term refers to, is missing or has changed. Restore it, or set "
            "loss.kl_coefficient=0."
        )
