extends: base.yaml
output_dir: folder
eval: {sets: [test.jsonl]}
sft: {data: sft.jsonl, held_out: 0}
data: {train: shards}
