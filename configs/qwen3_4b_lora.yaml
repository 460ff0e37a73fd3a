# Qwen3-4B-Base with LoRA, sized for one GPU of 24 GB by the dry run's estimate. NOT YET RUN ON A GPU.
extends: qwen3_4b.yaml
output_dir: runs/qwen3_4b_lora
lora: {rank: 16}
allocator: {epochs: 1}
trainer: {batch_rollouts: 256}
rollout:
  max_new_tokens: 2048
  gpu_memory_utilization: 0.465 # the sampler's own copy of the weights takes most of this
  prefill_tokens: 1024          # a small pass leaves more of the rest to the KV cache
  max_concurrent: 16
  cuda_graphs: false
optimizer: {lr: 1e-5}           # adapters take about ten times the learning rate of full training
learner: {micro_batch_tokens: 4096, logit_chunk_tokens: 256}
eval: {samples: 4, every_steps: 100}
