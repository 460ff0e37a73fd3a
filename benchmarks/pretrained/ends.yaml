extends: sorting.yaml
output_dir: runs/ends
data:
  example:
    ["Last and first digit: 729", "97", "Last and first digit: 816", "68", "Last and first digit: 643", "36"]
rollout: {max_new_tokens: 5}
