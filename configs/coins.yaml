# A small model pays an amount in coins, over some 70 tokens. Two in five prompts are out of its reach.
extends: maze.yaml
output_dir: runs/coins
model: {path: "builtin:coins"}
data: {train: "builtin:coins"}
rollout: {max_new_tokens: 81}
reward: {function: "cero.builtin_tasks.coins:solved"}
eval: {sets: ["held_out=builtin:coins"]}
