# The maze on fewer rollouts. One setting is all that it adds to plain GRPO.
extends: maze_grpo.yaml
output_dir: runs/maze_reuse
reuse: {auto: true}
