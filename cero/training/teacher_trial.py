"""Whether the teacher has anything to teach: both models answer some held-out problems at the start."""

import gc
import logging
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice, zip_longest
from statistics import fmean, stdev

import torch

from cero.config import Config
from cero.data.joining import set_name
from cero.distributed.world import World
from cero.errors import UserError
from cero.evaluation.rewards import headline_of
from cero.learner.end_tokens import EndTokens
from cero.models.source import ModelSource
from cero.records import Group, GroupRequest, Sampling
from cero.rollout.collector import Collector
from cero.rollout.seeds import derive_seed
from cero.rollout.transformers_engine import TransformersEngine
from cero.task import about, configs_of
from cero.training.preflight.memory import GIB, kv_bytes_a_token
from cero.training.setup import Setup, collector_on

MOST_SAMPLES, LEAST_ERRORS = 4, 2.0
CACHE_SHARE = 0.5  # of the free memory. A growing cache is copied, and so fragments the rest
LEAST_ROWS = 8  # that a GPU decodes at once. With fewer, the trial would take hours
LEAST_PROBLEMS = 16  # with fewer, the standard error is too unsure to refuse a teacher on
logger = logging.getLogger("cero")


def compare_with_the_student(
    config: Config, setup: Setup, student: Collector, teacher: ModelSource, resync: Callable[[], None]
) -> dict[str, float]:
    """Says what it finds, and returns the summary's entries. `resync` wakes the student's sampler."""
    interleaved = filter(None, chain.from_iterable(zip_longest(*setup.data.evals.values())))
    prompts = list(islice(interleaved, config.teacher.check_problems))
    if not prompts:
        if config.teacher.check_problems:
            logger.info("The teacher is not compared with the student, since eval.sets is empty.")
        return {}
    student.engine.sleep()
    rows = min(student.world.gather(_rows_that_fit(config, setup.context, teacher, student.world)))
    if student.world.device.type == "cuda" and rows < LEAST_ROWS:
        resync()
        logger.warning(
            "The teacher is not compared with the student, since one GPU has too little room for it beside the "
            "learner. Score it with `cero eval` to be sure that it is the better one."
        )
        return {}
    logger.info(
        f"Trying the teacher on {len(prompts):,} held-out problems. teacher.check_problems=0 skips this."
    )
    samples = min(MOST_SAMPLES, config.eval.samples)
    requests = [
        GroupRequest(prompt, samples, derive_seed(config.seed, "eval", prompt.problem.id))
        for prompt in prompts
    ]
    sampling = Sampling(config.eval_new_tokens, config.eval.temperature, config.eval.top_p)
    theirs = _teachers_groups(setup, student, teacher, requests, sampling, rows)
    gc.collect()
    torch.cuda.empty_cache()
    resync()
    ours, _ = student.collect(requests, sampling)
    found: dict[str, float] = {}
    for task, own in configs_of(setup.tasks).items():
        pairs = [
            pair for prompt, *pair in zip(prompts, theirs, ours, strict=True) if prompt.problem.task == task
        ]
        with about(task):
            judged = _judged(own, [pair for pair in pairs if all(g.trials for g in pair)]) if pairs else {}
        found |= {set_name(task, name): value for name, value in judged.items()}
    return found


def _rows_that_fit(config: Config, context: int, teacher: ModelSource, world: World) -> int:
    """Each rank samples from a whole copy. A sharded one would be gathered again for every token."""
    row_bytes = context * kv_bytes_a_token(teacher.config, teacher.dtype.itemsize)
    if world.device.type != "cuda":
        return max(1, int(config.rollout.cpu_kv_cache_gib * GIB / row_bytes))
    torch.cuda.empty_cache()
    free = (
        torch.cuda.mem_get_info(world.device)[0] - teacher.dtype.itemsize * teacher.outline().num_parameters()
    )
    return int(CACHE_SHARE * free / row_bytes)


def _teachers_groups(
    setup: Setup,
    student: Collector,
    teacher: ModelSource,
    requests: list[GroupRequest],
    sampling: Sampling,
    rows: int,
) -> list[Group]:
    """By transformers' own code, in the sleeping sampler's room."""
    config, world = setup.config, student.world
    rollout = config.rollout.model_copy(
        update={"max_concurrent": min(config.rollout.max_concurrent, rows), "tensor_parallel": 1}
    )
    teacher.require_embeddings(token for request in requests for token in request.prompt.token_ids)
    model = teacher.load().to(world.device)
    ends = EndTokens.between(setup.source, teacher, config)
    if ends:
        ends.translate_for(model)
    in_students_place = replace(teacher, tokenizer=setup.source.tokenizer, stop_ids=setup.source.stop_ids)
    with closing(TransformersEngine(rollout, in_students_place, world.device, model)) as engine:
        collector = collector_on(engine, rollout, setup, world)
        collector = replace(collector, max_steps=student.max_steps, must_abandon=student.must_abandon)
        return collector.collect(requests, sampling)[0]


def _judged(config: Config, pairs: list[list[Group]]) -> dict[str, float]:
    if not pairs:
        logger.warning(
            "The teacher could not be compared with the student: no held-out problem got a reward."
        )
        return {}
    measure = headline_of(config.reward, (verdict for pair in pairs for g in pair for verdict in g.verdicts))
    theirs, ours = (
        [g.successes / g.trials if measure == "accuracy" else fmean(g.scored_rewards) for g in groups]
        for groups in zip(*pairs, strict=True)
    )
    leads = [one - other for one, other in zip(theirs, ours, strict=True)]
    noise = LEAST_ERRORS * stdev(leads) / math.sqrt(len(leads)) if len(leads) > 1 else 0.0
    form = ".1%" if measure == "accuracy" else ".3f"
    found = f"its {measure} is {fmean(theirs):{form}} and the student's {fmean(ours):{form}} on {len(leads):,} problems"
    if fmean(leads) > noise:
        logger.info("The teacher is ahead: %s.", found)
    elif fmean(leads) < -noise and len(leads) >= LEAST_PROBLEMS:
        raise UserError(
            f"the teacher is worse than the student: {found}. The student would come to match it. Choose a stronger "
            "teacher.path, or set teacher.check_problems=0 if it teaches something that eval.sets do not measure."
        )
    else:
        logger.warning(
            f"The teacher is no better than the student{', beyond the noise' * (fmean(leads) > 0)}: {found}. "
            "The student can only come to match it, so choose a stronger teacher, or remove teacher.path."
        )
    return {f"teacher_{measure}": fmean(theirs), f"student_{measure}": fmean(ours)}
