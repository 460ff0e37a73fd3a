"""A job's parts, put together as a run does it."""

from contextlib import contextmanager
from types import SimpleNamespace

from cero.batch.weighing import for_rewards
from cero.chat.renderer import Renderer
from cero.config.data import DataConfig
from cero.distributed.world import World
from cero.learner.schedule import learning_rate
from cero.models.source import ModelSource, open_model
from cero.records import StopReason
from cero.runs.copies import location_of
from cero.runs.folder import IDENTITY, LOCATION, SUMMARY, RunFolder
from cero.runs.identity_file import saved_identity
from cero.task import open_tasks
from cero.training.images import open_images
from cero.training.preparation import as_begun, prepare
from cero.training.setup import set_up


def stopped(truncated):
    return StopReason.TRUNCATED if truncated else StopReason.ENDED


def source_with(tokenizer):
    return ModelSource(
        "unused", SimpleNamespace(vocab_size=len(tokenizer)), tokenizer, [tokenizer.eos_token_id], None
    )


def renderer_with(tokenizer, data=None):
    return None if tokenizer is None else Renderer(source_with(tokenizer), data or DataConfig())


def learn(learner, groups, step, advantage_limit=None, progress=0.0):
    """One step on graded groups. `step` counts from 1."""
    config = learner._config
    lr = learning_rate(config.optimizer, step, progress)
    return learner.learn(for_rewards(groups, config, lr, advantage_limit))


@contextmanager
def opened(config, world, objects=None):
    source = open_model(config.model)
    with open_tasks(config, source, None, objects) as tasks:
        yield set_up(config, source, tasks, world)


def started(config, rewards=None):
    """What a start does with its data, without the engines. The run then counts as begun."""
    folder = RunFolder.of(config.output_dir)
    before = saved_identity(folder)
    config = as_begun(config, before)
    source = open_model(config.model)
    with open_images(config, source, folder.path), open_tasks(config, source, rewards) as tasks:
        prepared = prepare(config, source, tasks, World.alone(), before)
        prepared.store_inputs(folder)
    folder.write_json(IDENTITY, prepared.identity | {LOCATION: location_of(folder)})
    folder.write_json(SUMMARY, {"stopped_by": "allocator", "budget": prepared.allocator.budget, "steps": 1})
    return prepared
