# Qwen3-4B-Base on DAPO-Math-17K, for 4 GPUs of 80 GB. NOT YET RUN ON A GPU.
# The rule is the default, cero. The paper's own is allocator.ageing=false, and plain GRPO is allocator.name=uniform.
# The model, the data sets and the values marked "paper" are the paper's. It states nothing else, so
# every other value here and in the configs that extend this one is an assumption.
output_dir: runs/qwen3_4b
model:
  path: Qwen/Qwen3-4B-Base
data:
  train: BytedTsinghua-SIA/DAPO-Math-17k
  max_prompt_tokens: 1024     # assumption
  lost_backslashes: restore   # some 600 of its problems have a form feed for the \f of \frac
allocator:
  rollouts_per_prompt: 8      # paper: N
  max_rollouts: 16            # paper: Nmax
  eta: 0.001                  # paper: η
  epochs: 7                   # assumption: with this batch, close to the paper's 500 steps
trainer:
  batch_rollouts: 2048        # assumption
rollout:
  max_new_tokens: 4096        # assumption
  temperature: 1.0            # assumption
  gpu_memory_utilization: 0.55
reward:
  answer_format: any          # assumption
loss:                         # assumptions
  aggregation: token_mean
  clip_low: 0.2
  clip_high: 0.28
  kl_coefficient: 0.0
optimizer:                    # assumptions
  lr: 1e-6
  warmup_steps: 10
learner:
  zero_stage: 2
  gradient_checkpointing: true
  micro_batch_tokens: 16384
eval:
  sets: [aime24, aime25, aime26, amc23]
  samples: 16                 # assumption: the paper's scores are multiples of 1/480 and 1/640
  every_steps: 25
checkpoint:
  every_steps: 10
