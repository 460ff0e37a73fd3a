extends: sorting.yaml
output_dir: runs/reversing
data:
  example: ["Reverse: 729", "927", "Reverse: 816", "618", "Reverse: 643", "346"]
