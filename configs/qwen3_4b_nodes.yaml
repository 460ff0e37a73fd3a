# Qwen3-4B-Base for 8 to 64 GPUs of 80 GB. NOT YET RUN ON A GPU. Partial rollouts keep the ranks from waiting for
# the longest response. The values come from a simulation, `python -m benchmarks.waiting`.
extends: qwen3_4b.yaml
output_dir: runs/qwen3_4b_nodes
rollout:
  carry_over: true
  in_flight: 4
  carry_steps: 8
