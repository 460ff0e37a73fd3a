# SmolLM2-135M-Instruct learns to add in three stages: from 32 worked sums, from SmolLM2-360M-Instruct, and from rewards.
extends: demo_no_teacher.yaml
output_dir: runs/demo_teacher
sft: {data: "builtin:worked_sums", batch_examples: 8, held_out: 0.125}
teacher: {path: HuggingFaceTB/SmolLM2-360M-Instruct, share: 0.4, lr: 3e-5, updates: 1, check_problems: 16}
