# A small model plays a game of five turns, in which it guesses a number from the hints "higher" and "lower".
extends: maze.yaml
output_dir: runs/guess
model: {path: "builtin:guess"}
data: {train: "builtin:guess", max_prompt_tokens: 16}
environment: {factory: "cero.builtin_tasks.guess:Guess", max_turns: 5, exact: true}
rollout: {max_new_tokens: 16}
reward: {function: null}
eval: {sets: ["held_out=builtin:guess"]}
