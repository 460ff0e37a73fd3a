# Qwen3-4B-Base for 8 to 64 GPUs of 80 GB. NOT YET RUN ON A GPU. A larger batch and partial rollouts keep the ranks
# from waiting for the longest response, by the simulation of `python -m benchmarks.waiting`.
extends: qwen3_4b.yaml
output_dir: runs/qwen3_4b_nodes
trainer: {batch_rollouts: 8192}
learner: {mini_batches: 4}  # so that an update still has 2,048 rollouts
rollout: {carry_over: true}
optimizer: {warmup_steps: 3}
eval: {every_steps: 6}
checkpoint: {every_steps: 3}
