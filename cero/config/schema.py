"""The typed schema of a run's config."""

from functools import cache
from typing import Any, Self

from pydantic import (
    Field,
    SerializeAsAny,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cero.config.allocator import LEARNED, AllocatorConfig
from cero.config.dashboards import MlflowConfig, TensorBoardConfig
from cero.config.data import DataConfig
from cero.config.defaults import dependent_defaults
from cero.config.environment import EnvironmentConfig
from cero.config.learner import (
    LearnerConfig,
    LoraConfig,
    LossConfig,
    ModelConfig,
    OptimizerConfig,
    ReuseConfig,
)
from cero.config.reward import ENVIRONMENT, MATH, RewardConfig
from cero.config.rollout import RolloutConfig
from cero.config.section import Section
from cero.config.stages import SftConfig, TeacherConfig
from cero.config.tasks import (
    DEFINING,
    ENVIRONMENT_KEYS,
    SharedEnvironment,
    TaskConfig,
    checked_tasks,
    with_factories_as_tasks,
)


class TrainerConfig(Section):
    batch_rollouts: int = Field(default=2048, ge=2)
    """The policy is updated once the buffer holds this many rollouts, over all ranks."""
    replay: float = Field(default=0.0, ge=0, le=8)
    """Rollouts of the last 8 steps that an update reuses for each fresh one. They cost no budget."""
    max_steps: int | None = Field(default=None, ge=0)
    """Stop after this many steps with rollouts, with budget left. Raise it and run again to go on. 0 stops after
    `sft.data`, and is the default where that is the only data."""
    max_logprob_gap: float | None = Field(default=None, gt=0)
    """The run stops past this `logprob_gap`. `null` is 0.001 in float32 and 0.15 in bfloat16, and
    more where there are few tokens to judge by."""
    stop_seconds: float = Field(default=60.0, ge=0)
    """How long sampling and grading may go on after a stop signal. The run then saves without that step, and samples it
    again when it resumes."""
    timeout_minutes: float = Field(default=60.0, gt=0)
    """How long a rank waits for the others before it ends the job."""


class EvalConfig(Section):
    sets: list[str] = []
    """Benchmark names, files, hub ids or `arithmetic`. The long form is `name=source?split=test`."""
    samples: int = Field(default=16, ge=1)
    """k in avg@k."""
    every_steps: int | None = Field(default=None, ge=1)
    """Also evaluate this often. Evaluation always runs before and after training."""
    temperature: float = Field(default=1.0, ge=0, le=2)
    """0 is greedy."""
    top_p: float = Field(default=1.0, gt=0, le=1)
    """Nucleus sampling."""
    max_new_tokens: int | None = Field(default=None, ge=1)
    """`null` is `rollout.max_new_tokens`."""


class CheckpointConfig(Section):
    every_steps: int | None = Field(default=20, ge=1)
    """`null` saves only on a signal and at the end."""
    keep: int = Field(default=2, ge=1)
    """How many of the newest checkpoints stay. With 1, a damaged one has nothing to fall back on."""
    keep_best: str | None = Field(default=None, min_length=1)
    """Also keep the checkpoint that scored best on the evaluation set or task of this name, or on `average`. That
    goes by accuracy, or by the mean reward where accuracy means nothing."""


class WandbConfig(Section):
    project: str | None = None
    """Log to this wandb project. With `null`, wandb is never imported."""
    entity: str | None = None
    """The wandb team or user."""
    name: str | None = None
    """`null` is the run folder's name."""


class Config(Section):
    output_dir: str = Field(min_length=1)
    """The run folder."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds the allocator and every rollout."""
    tasks: dict[str, TaskConfig] = {}
    """Several tasks by name, each with a `weight` and its own `data`, `reward`, `environment` and `eval.sets`. See
    [Several tasks](../guides/several-tasks.md)."""
    model: ModelConfig
    lora: LoraConfig = LoraConfig()
    data: DataConfig = DataConfig()
    sft: SftConfig = SftConfig()
    teacher: TeacherConfig = TeacherConfig()
    allocator: AllocatorConfig = AllocatorConfig()
    rollout: RolloutConfig = RolloutConfig()
    environment: SerializeAsAny[EnvironmentConfig] = EnvironmentConfig()
    reward: RewardConfig = RewardConfig()
    loss: LossConfig = LossConfig()
    reuse: ReuseConfig = ReuseConfig()
    optimizer: OptimizerConfig = OptimizerConfig()
    learner: LearnerConfig = LearnerConfig()
    trainer: TrainerConfig = TrainerConfig()
    eval: EvalConfig = EvalConfig()
    checkpoint: CheckpointConfig = CheckpointConfig()
    wandb: WandbConfig = WandbConfig()
    tensorboard: TensorBoardConfig = TensorBoardConfig()
    mlflow: MlflowConfig = MlflowConfig()

    @field_validator("tasks", mode="wrap")
    @classmethod
    def _null_removes_a_task(cls, tasks: Any, read: Any) -> dict[str, TaskConfig]:
        if isinstance(tasks, dict):
            tasks = {name: task for name, task in tasks.items() if task is not None}
        return checked_tasks(read({} if tasks is None else tasks))

    @field_validator("environment", mode="wrap")
    @classmethod
    def _tasks_may_share_limits(cls, values: Any, read: Any, info: ValidationInfo) -> Any:
        # Faulty tasks are missing from the data.
        if not info.data.get("tasks", True):
            return read(values)
        return SharedEnvironment.model_validate(values.given() if isinstance(values, Section) else values)

    @model_validator(mode="before")
    @classmethod
    def _short_forms_are_written_out(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        reward = values.get("reward")
        if isinstance(reward, dict) and reward.get("functions") == []:  # which asks for the default
            values = values | {"reward": {key: each for key, each in reward.items() if key != "functions"}}
        return with_factories_as_tasks(values)

    @classmethod
    def defaults_for(cls, given: dict[str, Any]) -> dict[str, Any]:
        return dependent_defaults(given)

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        for name, key in (("sft", "data"), ("teacher", "path")):
            section = getattr(self, name)
            if getattr(section, key) is None and section != type(section)():
                raise ValueError(f"the other keys of `{name}` need {name}.{key}. Set it, or reset them")
        if self.trainer.max_steps == 0 and not self.sft.data:
            raise ValueError(
                "trainer.max_steps=0 leaves nothing to do without sft.data. Raise it, or set that"
            )
        if self.allocator.has_groups_of_one and self.loss.baseline == "group" and not self.distils_throughout:
            raise ValueError(
                "under loss.baseline=group a group of one has no advantage, so nothing would be learned. "
                "Set loss.baseline=posterior, or allocator.group_size to at least 2"
            )
        if self.reward.overlong_tokens > self.rollout.max_new_tokens:
            raise ValueError("reward.overlong_tokens is above rollout.max_new_tokens. Lower it")
        if self.reward.uses_environment and not (self.environment.opens_episodes or self.tasks):
            raise ValueError(
                "the reward `environment` needs environment.factory or environment.agent. Set one, or remove the reward"
            )
        if self.loss.thin_below and self.loss.kl_coefficient:
            raise ValueError(
                "loss.thin_below saves nothing with a KL term, which needs every rollout. Set one of them to 0"
            )
        return self

    @model_validator(mode="after")
    def _tasks_are_whole(self) -> Self:
        if not self.tasks:
            return self
        configs = self.by_task()
        shared = [term.function for term in self.reward.terms if term.function not in (MATH, ENVIRONMENT)]
        for name, own in configs.items():
            if shared and not (own.reward.function or own.reward.functions):
                raise ValueError(
                    f"the task {name} names no reward, and does not inherit the top level's {shared[0]}. Name that "
                    f"in tasks.{name}.reward.function, or set tasks.{name}.reward.functions=[math]"
                )
        limits = self.environment.model_dump(exclude_defaults=True, exclude=set(ENVIRONMENT_KEYS))
        if limits and not (self.environment.is_on or any(own.environment.is_on for own in configs.values())):
            raise ValueError(
                f"environment.{next(iter(limits))} does nothing, as no task has episodes. Remove it"
            )
        return self

    def by_task(self) -> dict[str, "Config"]:
        """Each task as a whole config that has no other. A run without `tasks` is one task, named ""."""
        if not self.tasks:
            return {"": self}
        top = self.given()
        values = {name: {**top, **task.sections(top), "tasks": {}} for name, task in self.tasks.items()}
        return _by_task().validate_python({"tasks": values})["tasks"]  # so that an error has its whole key

    @property
    def task_weights(self) -> list[float] | None:
        return [task.weight for task in self.tasks.values() if task.weight] or None

    @property
    def unused_by_tasks(self) -> list[str]:
        """The top level's keys that no task takes."""
        keys = ((section, key) for section, keys in DEFINING.items() for key in keys if self.tasks)
        return [".".join(key) for key in keys if not any(task.inherits(*key) for task in self.tasks.values())]

    @property
    def finds_own_threshold(self) -> bool:
        """Whether the allocator may split scores at their middle, as no threshold was set for them."""
        own = self.reward.decider.function != MATH
        return own and self.allocator.name == LEARNED and self.reward.success_threshold == 1

    @property
    def environment_poses_problems(self) -> bool:
        """Then two rows with one prompt are two problems."""
        return self.environment.reads_rows and not self.reward.uses_math

    @property
    def agent_may_give_the_reward(self) -> bool:
        """Then a row needs no gold."""
        return bool(self.environment.agent) and self.reward.is_unset

    @property
    def is_sft_only(self) -> bool:
        return self.trainer.max_steps == 0

    @property
    def has_earlier_stages(self) -> bool:
        """Before the rewards."""
        return bool(self.sft.data or self.teacher.path)

    @property
    def distils_throughout(self) -> bool:
        return bool(self.teacher.path) and self.teacher.share == 1

    @property
    def updates_under_the_teacher(self) -> int:
        return self.reuse.updates if self.teacher.updates is None else self.teacher.updates

    @property
    def refers_to_its_own_model(self) -> bool:
        """Whether the KL term's reference is what the earlier stages have made."""
        return self.needs_a_reference and self.has_earlier_stages

    @property
    def needs_a_reference(self) -> bool:
        """A second model for the KL term. New adapters need only be switched off."""
        starts_unadapted = self.lora.rank and not (self.lora.start_from or self.has_earlier_stages)
        return bool(self.loss.kl_coefficient) and not starts_unadapted

    def expected_steps(self, budget: int) -> int:
        return min(-(-budget // self.trainer.batch_rollouts), self.trainer.max_steps or budget)

    @property
    def longest_rollout(self) -> int:
        """The most tokens that one may sample, in any task."""
        budgets = [own.environment.max_episode_tokens for own in self.by_task().values()]
        return max(budget or self.rollout.max_new_tokens for budget in budgets)

    @property
    def eval_new_tokens(self) -> int:
        return self.eval.max_new_tokens or self.rollout.max_new_tokens


@cache
def _by_task() -> TypeAdapter[dict[str, dict[str, Config]]]:
    return TypeAdapter(dict[str, dict[str, Config]])
