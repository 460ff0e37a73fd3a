# Qwen3-4B-Instruct on DAPO-Math-17K with the Python tool, for 4 GPUs of 80 GB. It has not been run on a GPU, and no
# value here is tuned. It needs the `tools` extra.
extends: qwen3_4b_instruct.yaml
output_dir: runs/qwen3_4b_tools
data: {max_prompt_tokens: 1280}  # the tool's description is a part of each prompt
environment: {tools: [python], max_turns: 8, max_turn_tokens: 4096, max_output_characters: 2000}
rollout: {max_new_tokens: 8192}
