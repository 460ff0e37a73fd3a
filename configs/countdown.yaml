# A small model reaches a target from a few digits. countdown_grpo.yaml and countdown_learned.yaml add the tuned methods.
extends: maze.yaml
output_dir: runs/countdown
model: {path: "builtin:countdown"}
data: {train: "builtin:countdown"}
rollout: {max_new_tokens: 14}
reward: {function: "cero.builtin_tasks.countdown:solved"}
eval: {sets: ["held_out=builtin:countdown"]}
