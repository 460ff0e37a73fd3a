"""What TRL's and verl's settings are called here. docs/guides/migrating.md is written from these tables."""

from cero.config.not_offered import NOT_OFFERED

# CERO's key, then TRL's names for it, then verl's. A verl name is given by its last parts.
EQUIVALENTS: list[tuple[str, str, str]] = [
    ("model.path", "model_name_or_path", "actor_rollout_ref.model.path"),
    ("model.tokenizer", "processing_class", "model.tokenizer_path"),
    ("model.dtype", "bf16 dtype torch_dtype", "rollout.dtype"),
    ("seed", "data_seed", ""),
    ("output_dir", "", "trainer.default_local_dir"),
    ("data.train", "dataset_name train_dataset", "data.train_files"),
    ("data.subset", "dataset_config", ""),
    ("data.split", "dataset_train_split", ""),
    ("data.prompt_column", "", "data.prompt_key"),
    ("data.max_prompt_tokens", "max_prompt_length", "data.max_prompt_length"),
    ("data.chat_template_kwargs", "chat_template_kwargs", "data.apply_chat_template_kwargs"),
    ("allocator.rollouts_per_prompt", "num_generations", "rollout.n"),
    ("allocator.epochs", "num_train_epochs", "trainer.total_epochs"),
    ("allocator.name", "", "algorithm.adv_estimator algorithm.filter_groups.enable"),
    (
        "trainer.batch_rollouts",
        "generation_batch_size gradient_accumulation_steps steps_per_generation",
        "data.train_batch_size",
    ),
    ("trainer.max_steps", "max_steps", "trainer.total_training_steps"),
    ("trainer.timeout_minutes", "ddp_timeout", ""),
    ("rollout.max_new_tokens", "max_completion_length", "data.max_response_length rollout.response_length"),
    ("rollout.temperature", "temperature", "actor_rollout_ref.rollout.temperature"),
    ("rollout.engine", "use_vllm vllm_mode", "rollout.name"),
    (
        "rollout.gpu_memory_utilization",
        "vllm_gpu_memory_utilization",
        "actor_rollout_ref.rollout.gpu_memory_utilization",
    ),
    ("rollout.tensor_parallel", "vllm_tensor_parallel_size", "rollout.tensor_model_parallel_size"),
    (
        "reward.functions",
        "reward_funcs reward_weights",
        "custom_reward_function.path custom_reward_function.name",
    ),
    ("environment.tools", "tools", "multi_turn.tool_config_path"),
    ("environment.factory", "environment_factory", "multi_turn.interaction_config_path"),
    ("environment.max_turns", "max_tool_calling_iterations", "multi_turn.max_assistant_turns"),
    ("environment.max_output_characters", "", "multi_turn.max_tool_response_length"),
    ("loss.mask_truncated_completions", "mask_truncated_completions", ""),
    ("reward.overlong_tokens", "", "overlong_buffer.len"),
    ("loss.type", "loss_type importance_sampling_level", "policy_loss.loss_mode"),
    ("loss.aggregation", "", "actor.loss_agg_mode"),
    ("loss.kl_coefficient", "beta", "actor.kl_loss_coef actor.use_kl_loss kl_ctrl.kl_coef"),
    ("loss.clip_low", "epsilon", "actor.clip_ratio_low actor.clip_ratio"),
    ("loss.clip_high", "epsilon_high", "actor.clip_ratio_high"),
    (
        "loss.importance_cap",
        "vllm_importance_sampling_clip_max vllm_importance_sampling_cap delta",
        "actor.clip_ratio_c",
    ),
    ("loss.normalize_std", "scale_rewards", "algorithm.norm_adv_by_std_in_grpo"),
    ("optimizer.lr", "learning_rate", "optim.lr"),
    ("optimizer.schedule", "lr_scheduler_type", "optim.lr_scheduler_type"),
    ("optimizer.warmup_steps", "warmup_steps warmup_ratio", "optim.lr_warmup_steps"),
    ("optimizer.weight_decay", "weight_decay", "optim.weight_decay"),
    ("optimizer.betas", "adam_beta1 adam_beta2", "optim.betas"),
    ("optimizer.eps", "adam_epsilon", ""),
    ("optimizer.max_grad_norm", "max_grad_norm", "actor.grad_clip"),
    ("reuse.updates", "num_iterations", ""),
    ("learner.zero_stage", "deepspeed", ""),
    ("learner.mini_batches", "", "actor.ppo_mini_batch_size"),
    (
        "learner.micro_batch_tokens",
        "per_device_train_batch_size",
        "actor.ppo_max_token_len_per_gpu actor.ppo_micro_batch_size_per_gpu",
    ),
    ("learner.gradient_checkpointing", "gradient_checkpointing", "model.enable_gradient_checkpointing"),
    ("lora.rank", "lora_r peft_config use_peft", "model.lora_rank"),
    ("lora.alpha", "lora_alpha", "model.lora_alpha"),
    ("lora.targets", "lora_target_modules", "model.target_modules"),
    ("eval.sets", "eval_dataset dataset_test_split do_eval", "data.val_files"),
    ("eval.every_steps", "eval_steps eval_strategy", "trainer.test_freq"),
    ("eval.samples", "num_generations_eval", "val_kwargs.n"),
    ("checkpoint.every_steps", "save_steps save_strategy", "trainer.save_freq"),
    ("checkpoint.keep", "save_total_limit", "trainer.max_actor_ckpt_to_keep"),
    ("checkpoint.keep_best", "metric_for_best_model load_best_model_at_end", ""),
    ("wandb.project", "report_to", "trainer.project_name trainer.logger"),
    ("wandb.name", "run_name", "trainer.experiment_name"),
]

# For the stages before the rewards: CERO's key, TRL's names for it, and where the meanings differ.
STAGES: dict[str, list[tuple[str, str, str]]] = {
    "sft": [
        (
            "sft.data",
            "dataset_name train_dataset dataset_config dataset_train_split",
            "A subset or split follows the name, as in `org/set?subset=main&split=train`.",
        ),
        ("sft.epochs", "num_train_epochs", "It is a whole number."),
        (
            "sft.lr",
            "learning_rate",
            "It is the peak of a fixed schedule: a short rise, and then a linear fall.",
        ),
        (
            "sft.batch_examples",
            "per_device_train_batch_size gradient_accumulation_steps",
            "It is their product, times the devices.",
        ),
        ("sft.max_tokens", "max_length", "A longer example is reported and left out, where TRL cuts it."),
        ("sft.held_out", "eval_dataset", "It is a share of `sft.data`, and no set of its own."),
    ],
    "teacher": [
        (
            "teacher.path",
            "teacher_model_name_or_path teacher_model",
            "It must have the student's vocabulary.",
        ),
        ("teacher.lr", "learning_rate", ""),
        ("data.train", "dataset_name train_dataset", ""),
        ("rollout.max_new_tokens", "max_completion_length", ""),
        ("rollout.temperature", "temperature", "As in TRL, it tempers both the sampling and the loss."),
    ],
}
TRL_CONFIGS = {"sft": "SFTConfig", "teacher": "DistillationConfig"}
_NO_DIVERGENCE = (
    "The loss is the KL from the student to the teacher, which is TRL's `beta=1`, over `teacher.top_tokens` tokens and "
    "the rest as one."
)
# Their names that have no counterpart, and what happens instead.
NOT_IN_STAGES: dict[str, list[tuple[str, str]]] = {
    "sft": [
        ("truncation_mode", "No example is cut. One that is over `sft.max_tokens` is reported and left out."),
        (
            "packing packing_strategy eval_packing padding_free",
            "Examples always share passes of `learner.micro_batch_tokens` tokens, and never see one another. That does "
            "not change how many of them an update has.",
        ),
        (
            "assistant_only_loss completion_only_loss",
            "The loss is always on the assistant's tokens and its end of turn alone. By default, TRL trains on all of "
            "a conversation.",
        ),
        ("dataset_text_field", "Plain text is not trained on. Give messages, or a prompt and a completion."),
        (
            "chat_template_path eos_token pad_token",
            "Save a tokenizer with those, and give it as `model.tokenizer`.",
        ),
        ("loss_type", "The loss is TRL's `nll`, in which every trained token counts the same."),
        ("lr_scheduler_type warmup_steps warmup_ratio", "The schedule is fixed."),
        ("max_steps", "`sft.epochs` sets the length. `trainer.max_steps` counts only steps with rollouts."),
    ],
    "teacher": [
        ("beta", _NO_DIVERGENCE),
        (
            "teacher_model_revision teacher_model_init_kwargs",
            "Save the teacher as you want it, and give its folder as `teacher.path`.",
        ),
    ],
}
# Beside its usual counterpart, for a name that means more than one thing.
REMARKS = {
    "beta": f"That is GRPOConfig's. DistillationConfig's is not offered. {_NO_DIVERGENCE}",
    "report_to": "For the others, set `tensorboard.enabled` or `mlflow.experiment`.",
}


def own_name(key: str) -> str | None:
    """CERO's key for a dotted key of TRL's or verl's, wherever in a config that was put."""
    return next((own for own, *foreign in EQUIVALENTS if _is_among(key, " ".join(foreign))), None)


def counterpart(key: str) -> str | None:
    """What to tell someone who wrote a key that has one. Under `sft` or `teacher`, it is that stage's."""
    if found := _in_stage(key, key.partition(".")[0]):
        return found
    if not (own := own_name(key)):
        return next(filter(None, (_in_stage(key, stage, offered_only=True) for stage in STAGES)), None)
    others = [
        f"{TRL_CONFIGS[stage]}'s is {other!r}."
        for stage, rows in STAGES.items()
        for other, names, _ in rows
        if other != own and _is_among(key, names)
    ]
    remark = REMARKS.get(key.rpartition(".")[2], "")
    return " ".join([f"{key} is called {own!r} here.", *others, remark]).strip()


def why_not_offered(key: str) -> str | None:
    rows = [*NOT_OFFERED, *(row for rows in NOT_IN_STAGES.values() for row in rows)]
    return next((_not_offered(key, instead) for names, instead in rows if _is_among(key, names)), None)


def _in_stage(key: str, stage: str, *, offered_only: bool = False) -> str | None:
    for own, names, note in STAGES.get(stage, ()):
        if _is_among(key, names):
            return f"{key} is called {own!r} here. {note}".strip()
    lacking = () if offered_only else NOT_IN_STAGES.get(stage, ())
    return next((_not_offered(key, instead) for names, instead in lacking if _is_among(key, names)), None)


def _not_offered(key: str, instead: str) -> str:
    return f"TRL's {key.rpartition('.')[2]} is not offered. {instead}".strip()


def _is_among(key: str, names: str) -> bool:
    return any(f".{key.lstrip('+')}".endswith(f".{name}") for name in names.split())
