# Qwen3-4B-Base under Qwen3-14B, and then under rewards, for 4 GPUs of 80 GB. NOT YET RUN ON A GPU, and no value here is tuned.
# The student ends a turn with <|endoftext|> and the teacher with <|im_end|>. Both count as the same event.
extends: qwen3_4b.yaml
output_dir: runs/qwen3_4b_teacher
model: {tokenizer: Qwen/Qwen3-14B}  # the teacher's, so that both read its template and its tokens for thinking
data: {chat_template_kwargs: {enable_thinking: false}}
teacher: {path: Qwen/Qwen3-14B, share: 0.25, lr: 5e-6, updates: 4}
allocator: {name: uniform, epochs: 1, passes_in_pairs: 1}  # distillation takes the pass in pairs
trainer: {batch_rollouts: 512}
rollout: {gpu_memory_utilization: 0.45}
learner: {zero_stage: 3}  # which shards the teacher too
