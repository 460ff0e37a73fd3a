output_dir: in_sft
seed: 0
tasks: {}
model:
  path: model
  tokenizer: null
  dtype: float32
lora:
  rank: null
  alpha: null
  targets:
  - all-linear
  start_from: null
data:
  split: null
  subset: null
  prompt_column: null
  answer_column: null
  encoding: null
  several_golds: null
  choice_gold: null
  ignore_columns: null
  train: rows.jsonl
  pass_rate_column: null
  drop_eval_overlap: false
  template: auto
  instruction: ''
  system_prompt: null
  example: []
  chat_template_kwargs: {}
  date: null
  max_prompt_tokens: 1024
  max_prompts: null
  arithmetic:
    operation: sum
    largest_operands:
    - 9
    - 30
    - 99
    - 999
    train_size: 256
    eval_size: 64
    seed: 0
sft:
  data: shown.jsonl
  epochs: 2
  lr: 0.001
  batch_examples: 2
  max_tokens: null
  held_out: 0.2
teacher:
  path: teacher
  share: 0.5
  lr: null
  updates: 1
  top_tokens: 16
  loss: kl
  check_problems: 0
allocator:
  name: uniform
  epochs: 10
  budget: 64
  rollouts_per_prompt: 8
  max_rollouts: 16
  group_size: null
  passes_in_pairs: 2
  eta: 0.001
  prior:
  - 0.1
  - 0.1
  ageing: true
  forgetting: 1.0
  warm_start: null
  warm_start_rollouts: 16.0
  dapo_patience: 10
  learned:
    prior: features
    pooling: last
    depth: 1.0
    sharpness: 2.0
    hardness: 0.0
    floor: 0.05
    half_life: 60.0
  printed:
    price_lr: 5.0e-05
    slope_lr: 5.0e-05
    initial_price: 1.0e-06
    initial_slope: 1.0e-07
  rounds:
    count: null
    max_groups: null
    curvature: 1.0
  options: {}
rollout:
  engine: transformers
  max_new_tokens: 6
  stop: []
  temperature: 1.0
  carry_over: false
  in_flight: 2.0
  carry_steps: 4
  tensor_parallel: 1
  gpu_memory_utilization: 0.5
  cpu_kv_cache_gib: 1.0
  max_concurrent: 256
  prefill_tokens: null
  cuda_graphs: true
  cpu_compile: false
  sync_bucket_mib: 512
environment:
  tools:
  - shop:price
  factory: null
  agent: null
  calls: plain
  max_turns: 2
  max_turn_tokens: null
  max_calls_per_turn: 32
  timeout_seconds: 60.0
  max_episode_seconds: null
  thread: own
  max_output_characters: 4000
  retries: 2
  retry_seconds: 0.5
  max_failures: 64
  concurrency: null
  exact: true
  python:
    seconds: 5.0
    memory_mb: 256
  endpoint:
    host: 127.0.0.1
    max_body_mib: 16
reward:
  answer_format: any
  score_truncated: true
  function: shop:starts_plainly
  functions: []
  per: group
  success_from: null
  success_threshold: 1.0
  overlong_tokens: 0
  overlong_penalty: 1.0
  concurrency: 64
  timeout_seconds: 120.0
  retries: 3
  retry_seconds: 0.5
  workers: 2
  time_cap_seconds: 5.0
  memory_cap_mb: 1024
loss:
  type: grpo
  aggregation: token_mean
  baseline: posterior
  posterior_scale: 0.25
  thin_below: 0.0
  clip_low: 0.2
  clip_high: 0.28
  kl_coefficient: 0.0
  normalize_std: true
  mask_truncated_completions: false
  importance_cap: 2.0
reuse:
  auto: true
  updates: 4
  memory_mib: 4096.0
optimizer:
  lr: 0.001
  schedule: constant
  betas:
  - 0.9
  - 0.999
  eps: 1.0e-08
  weight_decay: 0.0
  warmup_steps: 0
  max_grad_norm: 1.0
learner:
  mini_batches: 1
  micro_batch_tokens: 16384
  logit_chunk_tokens: 1024
  zero_stage: 2
  offload_optimizer: false
  gradient_checkpointing: false
trainer:
  batch_rollouts: 16
  replay: 0.0
  max_steps: null
  max_logprob_gap: null
  timeout_minutes: 60.0
eval:
  sets:
  - test.jsonl
  samples: 2
  every_steps: null
  temperature: 1.0
  top_p: 1.0
  max_new_tokens: null
checkpoint:
  every_steps: 20
  keep: 1
  keep_best: null
wandb:
  project: null
  entity: null
  name: null
tensorboard:
  enabled: false
mlflow:
  experiment: null
  name: null
