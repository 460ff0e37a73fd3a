extends: sorting.yaml
output_dir: runs/calculator
data:
  example: ["Multiply 52 by 37.", "calc(52*37)", "1924", "1924"]
environment: {tools: [calc], calls: plain, max_turns: 2, max_turn_tokens: 12}
rollout: {max_new_tokens: 48}
reward: {function: null, answer_format: any}
