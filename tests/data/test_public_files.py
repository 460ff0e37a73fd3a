import pytest

from cero.config import load_config

BENCHMARKS = ["aime24", "aime25", "aime26", "amc23"]


@pytest.mark.parametrize(
    ("name", "rows", "prompts", "gold"),
    [
        ("aime24.jsonl", 30, 30, "025"),
        ("aime25.jsonl", 30, 30, "70"),
        ("aime26.jsonl", 30, 30, "277"),
        ("amc23.jsonl", 40, 40, "27.0"),
        ("gsm8k_test.jsonl", 1319, 1319, "18"),
        ("dapo_aime2024_x32.parquet", 960, 30, "540"),
        ("polaris_aime25.parquet", 30, 30, "336^\\circ"),
    ],
)
def test_every_benchmark_file_loads_with_no_options(public_data, load, name, rows, prompts, gold):
    found = load(public_data / "benchmarks" / name, held_out=True)
    assert found.faults == []
    assert (found.rows, len(found.entries)) == (rows, prompts)
    assert gold in [entry.problem.gold for entry in found.entries]
    assert not any("step by step" in entry.problem.text for entry in found.entries)


@pytest.mark.parametrize("answer_format", ["any", "answer_line"])
def test_dapo_with_the_four_benchmarks(public_data, prepare, answer_format):
    data = prepare(
        train=str(public_data / "train/dapo-math-17k.parquet"),
        sets=[str(public_data / f"benchmarks/{name}.jsonl") for name in BENCHMARKS],
        reward={"answer_format": answer_format},
        lost_backslashes=load_config("qwen3_4b.yaml").data.lost_backslashes,
    )
    assert len({prompt.problem.id for prompt in data.train}) == len(data.train) == 17_917 - 729 - 12 - 43
    assert sum(abs(int(prompt.problem.gold)) > 2**53 for prompt in data.train) == 5
    assert [len(data.evals[name]) for name in BENCHMARKS] == [30, 30, 30, 40]
    assert data.warnings == [] and not any("\frac" in prompt.problem.text for prompt in data.train)
    assert "data.train: dropped 1 prompt matching 1 of the 30 problems of aime26" in data.notes
    assert "data.train: dropped 42 prompts matching 28 of the 40 problems of amc23" in data.notes
