# Naming the digit in any one place is right one time in three.
extends: sorting.yaml
output_dir: runs/largest
model: {path: HuggingFaceTB/SmolLM2-360M-Instruct}
data:
  example: ["Largest digit: 729", "9", "Largest digit: 816", "8", "Largest digit: 364", "6"]
rollout: {max_new_tokens: 3}
