# The maze under a teacher, on a twentieth of the rollouts that GRPO needs. Set teacher.path, or make this one with:
#   cero-train --config maze_grpo.yaml allocator.budget=160000 output_dir=runs/maze_long
extends: maze.yaml
output_dir: runs/maze_teacher
teacher: {path: runs/maze_long/final}
allocator: {name: cero_learned, budget: 1600, learned: {prior: fixed, sharpness: 0}}  # even draws of one rollout
reuse: {updates: 8}
optimizer: {lr: 2e-3}
