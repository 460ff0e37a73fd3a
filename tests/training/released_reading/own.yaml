extends: base.yaml
output_dir: own
eval: {sets: [test.jsonl]}
sft: {data: sft.jsonl, held_out: 0}
data: {train: shards/train.jsonl, drop_eval_overlap: true, max_prompts: 9}
reward: {function: "<python>:score"}
