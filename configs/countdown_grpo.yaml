# GRPO on Countdown, with the group size and rate that did best in the study's search.
extends: countdown.yaml
output_dir: runs/countdown_grpo
allocator: {name: uniform, group_size: 4}
optimizer: {lr: 9.9e-4}
