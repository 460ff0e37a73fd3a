"""TRL's settings that have no counterpart, and what happens instead. A test holds that no field of TRL's is missed."""

NOT_OFFERED: list[tuple[str, str]] = [
    (
        "push_to_hub hub_model_id hub_private_repo hub_revision hub_strategy hub_token hub_always_push "
        "log_completions_hub_repo",
        "Upload `final/` after the run, as docs/guides/own-task.md shows.",
    ),
    (
        "top_p top_k min_p repetition_penalty generation_kwargs vllm_structured_outputs_regex",
        "Training samples from the whole distribution, at `rollout.temperature`. Evaluation has `eval.top_p`.",
    ),
    (
        "vllm_server_base_url vllm_server_host vllm_server_port vllm_server_timeout vllm_group_port "
        "vllm_enable_sleep_mode vllm_model_impl ds3_gather_for_generation cache_implementation use_cache "
        "use_transformers_continuous_batching transformers_continuous_batching_config use_transformers_paged",
        "Each rank has its own sampler, which gets the learner's weights after every step.",
    ),
    ("vllm_max_model_length", "It follows from the longest prompt and `rollout.max_new_tokens`."),
    (
        "vllm_importance_sampling_correction vllm_importance_sampling_mode vllm_importance_sampling_clip_min "
        "off_policy_mask_threshold",
        "Each token's importance weight is capped at `loss.importance_cap`.",
    ),
    (
        "entropy_coef use_adaptive_entropy entropy_coef_min entropy_coef_max entropy_coef_delta entropy_target "
        "top_entropy_quantile sapo_temperature_neg sapo_temperature_pos vespo_k_pos vespo_k_neg vespo_lambda_pos "
        "vespo_lambda_neg router_aux_loss_coef use_bias_correction_kl label_smoothing_factor neftune_noise_alpha",
        "The loss has no such part.",
    ),
    ("average_tokens_across_devices", "The loss's denominators are always over all ranks."),
    ("multi_objective_aggregation", "Rewards are weighted and added up first."),
    (
        "sync_ref_model ref_model_mixup_alpha ref_model_sync_steps",
        "The KL term's reference stays the model as it was when the rewards began.",
    ),
    (
        "model_init_kwargs model_revision attn_implementation cast_lm_head_to_fp32 disable_dropout",
        "Save the model as you want it, and give its folder as `model.path`.",
    ),
    ("trust_remote_code", "The model must be one that transformers knows."),
    (
        "fp16 fp16_full_eval bf16_full_eval tf32 load_in_4bit load_in_8bit bnb_4bit_quant_type "
        "bnb_4bit_quant_storage use_bnb_nested_quant",
        "`model.dtype` is bfloat16 or float32.",
    ),
    (
        "lora_dropout lora_modules_to_save lora_target_parameters lora_task_type use_dora use_rslora",
        "Adapters are plain LoRA, set by `lora.rank`, `lora.alpha` and `lora.targets`.",
    ),
    (
        "optim optim_args optim_target_modules lr_scheduler_kwargs",
        "The optimizer is AdamW, and the section `optimizer` has its settings.",
    ),
    (
        "fsdp fsdp_config parallelism_config accelerator_config local_rank ddp_backend ddp_broadcast_buffers "
        "ddp_bucket_cap_mb ddp_find_unused_parameters ddp_static_graph ignore_bias_buffers",
        "DeepSpeed shares out the work, at `learner.zero_stage`.",
    ),
    ("use_cpu", 'Set the environment variable `CUDA_VISIBLE_DEVICES=""`.'),
    (
        "auto_find_batch_size activation_offloading gradient_checkpointing_kwargs pad_to_multiple_of "
        "use_liger_kernel liger_kernel_config torch_empty_cache_steps",
        "For memory, there are `learner.micro_batch_tokens`, `learner.logit_chunk_tokens` and "
        "`learner.gradient_checkpointing`.",
    ),
    ("torch_compile torch_compile_backend torch_compile_mode", "The learner is not compiled."),
    (
        "dataloader_drop_last dataloader_in_order dataloader_multiprocessing_context dataloader_num_workers "
        "dataloader_persistent_workers dataloader_pin_memory dataloader_prefetch_factor dataset_kwargs "
        "dataset_num_proc dataset_streaming shuffle_dataset train_sampling_strategy length_column_name label_names "
        "remove_unused_columns",
        "The data is read once, before training, and its order follows from `seed`.",
    ),
    (
        "eval_on_start eval_delay eval_accumulation_steps eval_do_concat_batches eval_use_gather_object "
        "per_device_eval_batch_size batch_eval_metrics include_for_metrics prediction_loss_only greater_is_better "
        "do_predict",
        "`eval.sets` are scored before and after training, and at `eval.every_steps`.",
    ),
    (
        "resume_from_checkpoint ignore_data_skip restore_callback_states_from_checkpoint enable_jit_checkpoint "
        "save_on_each_node save_only_model",
        "A run saves on a signal, and the same command resumes it. `cero export` writes a checkpoint's model alone.",
    ),
    (
        "logging_steps logging_strategy logging_first_step logging_nan_inf_filter log_level log_level_replica "
        "log_on_each_node disable_tqdm debug skip_memory_metrics include_num_input_tokens_seen",
        "Every step's metrics go to `metrics.jsonl`, and each rank's output to `logs/`.",
    ),
    (
        "log_completions log_multimodal log_unique_prompts num_completions_to_print",
        "Every group has a line in `samples.jsonl`, which `cero report` shows.",
    ),
    (
        "project trackio_bucket_id trackio_space_id trackio_static_space_id",
        "To log elsewhere, set `wandb.project`, `tensorboard.enabled` or `mlflow.experiment`.",
    ),
    ("do_train", "`--dry-run` checks a config without training, and `cero eval` only scores."),
    ("full_determinism", "`seed` seeds the allocator and every rollout."),
]
