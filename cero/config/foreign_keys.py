"""What TRL's and verl's settings are called here. docs/migrating.md is written from this table."""

# CERO's key, then TRL's names for it, then verl's. A verl name is given by its last parts.
EQUIVALENTS: list[tuple[str, str, str]] = [
    ("model.path", "model_name_or_path", "actor_rollout_ref.model.path"),
    ("model.tokenizer", "processing_class", "model.tokenizer_path"),
    ("model.dtype", "bf16 dtype torch_dtype", "rollout.dtype"),
    ("output_dir", "", "trainer.default_local_dir"),
    ("data.train", "dataset_name train_dataset", "data.train_files"),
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
    ("loss.importance_cap", "vllm_importance_sampling_clip_max delta", "actor.clip_ratio_c"),
    ("loss.normalize_std", "scale_rewards", "algorithm.norm_adv_by_std_in_grpo"),
    ("optimizer.lr", "learning_rate", "optim.lr"),
    ("optimizer.schedule", "lr_scheduler_type", "optim.lr_scheduler_type"),
    ("optimizer.warmup_steps", "warmup_steps warmup_ratio", "optim.lr_warmup_steps"),
    ("optimizer.weight_decay", "weight_decay", "optim.weight_decay"),
    ("optimizer.betas", "adam_beta1 adam_beta2", "optim.betas"),
    ("optimizer.max_grad_norm", "max_grad_norm", "actor.grad_clip"),
    ("learner.mini_batches", "", "actor.ppo_mini_batch_size"),
    (
        "learner.micro_batch_tokens",
        "per_device_train_batch_size",
        "actor.ppo_max_token_len_per_gpu actor.ppo_micro_batch_size_per_gpu",
    ),
    ("learner.gradient_checkpointing", "gradient_checkpointing", "model.enable_gradient_checkpointing"),
    ("lora.rank", "lora_r peft_config", "model.lora_rank"),
    ("lora.alpha", "lora_alpha", "model.lora_alpha"),
    ("lora.targets", "lora_target_modules", "model.target_modules"),
    ("eval.sets", "eval_dataset", "data.val_files"),
    ("eval.every_steps", "eval_steps", "trainer.test_freq"),
    ("eval.samples", "num_generations_eval", "val_kwargs.n"),
    ("checkpoint.every_steps", "save_steps", "trainer.save_freq"),
    ("checkpoint.keep", "save_total_limit", "trainer.max_actor_ckpt_to_keep"),
    ("checkpoint.keep_best", "metric_for_best_model load_best_model_at_end", ""),
    ("wandb.project", "report_to", "trainer.project_name trainer.logger"),
    ("wandb.name", "run_name", "trainer.experiment_name"),
]


def own_name(key: str) -> str | None:
    """CERO's key for a dotted key of TRL's or verl's, wherever in a config that was put."""
    for own, *foreign in EQUIVALENTS:
        if any(f".{key.lstrip('+')}".endswith(f".{name}") for name in " ".join(foreign).split()):
            return own
    return None
