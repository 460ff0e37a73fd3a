# GRPO on the maze, with the group size and rate that did best in the study's search.
extends: maze.yaml
output_dir: runs/maze_grpo
allocator: {name: uniform, group_size: 4}
optimizer: {lr: 1e-3}
