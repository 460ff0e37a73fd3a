import subprocess
import sys

import datasets
import pytest

from cero.data.hub import HubUnreachableError, loaded_table
from cero.data.sources import eval_sources
from cero.errors import UserError


def split(text):
    return datasets.Dataset.from_list([{"Problem": text, "answer": "025"}])


def first_text(found):
    return found.entries[0].problem.text


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.chdir(tmp_path)


def test_a_saved_folder_gives_the_split_that_suits_its_use(load):
    datasets.DatasetDict(train=split("seen"), test=split("unseen")).save_to_disk("saved")
    assert first_text(load("saved")) == first_text(load("saved/train")) == "seen"
    assert first_text(load("saved", held_out=True)) == first_text(load("saved", split="test")) == "unseen"
    assert load("saved").entries[0].problem.gold == "025"
    with pytest.raises(UserError, match=r"no split 'dev'.*'train', 'test'"):
        load("saved", split="dev")


def test_a_folder_of_shards_is_read_whole(tmp_path, load):
    (tmp_path / "shards").mkdir()
    for index in range(2):
        split(f"shard {index}").to_parquet(f"shards/train-{index}.parquet")
    assert [entry.problem.text for entry in load("shards").entries] == ["shard 0", "shard 1"]


def test_a_folder_without_data_is_a_user_error(tmp_path, load):
    (tmp_path / "empty").mkdir()
    with pytest.raises(UserError, match="not a readable dataset folder"):
        load("empty")


def test_a_benchmark_name_asks_for_its_hub_set(monkeypatch, prepare):
    monkeypatch.setattr(
        "cero.data.hub.open_hub", lambda name, *rest: loaded_table(name, "hub set", split(name), *rest)
    )
    data = prepare(sets=["aime24", "aime25", "aime26", "amc23"], eval_only=True)
    assert {name: prompts[0].problem.text for name, prompts in data.evals.items()} == {
        "aime24": "HuggingFaceH4/aime_2024",
        "aime25": "math-ai/aime25",
        "aime26": "math-ai/aime26",
        "amc23": "math-ai/amc23",
    }


def test_an_unreachable_hub_is_an_error_or_a_listed_skip(jsonl, prepare):
    with pytest.raises(HubUnreachableError, match=r"eval set aime24: .*local copy"):
        prepare(sets=["aime24"])
    local = jsonl([{"problem": "a", "answer": 1}])
    data = prepare(train="owner/set-v0.1", sets=["aime24", local], skip_unreachable=True)
    assert (data.train, list(data.evals)) == ([], ["problems"])
    assert [line.split(" was not read")[0] for line in data.skipped[1:]] == ["eval set aime24", "data.train"]


@pytest.mark.parametrize(
    "location", ["data/trian", "dta/train.jsonl", "train", "./a/b", "a/b/c", "aime23", "~nobody1/a"]
)
def test_a_mistyped_path_is_never_blamed_on_the_hub(tmp_path, prepare, location):
    (tmp_path / "data").mkdir()
    with pytest.raises(UserError, match="there is no file or folder"):
        prepare(train=location, skip_unreachable=True)


def test_a_near_miss_is_suggested(jsonl, load):
    jsonl([], "train.jsonl")
    with pytest.raises(UserError, match=r"Did you mean 'train\.jsonl'"):
        load("trian.jsonl")


def test_options_that_would_do_nothing_are_refused(jsonl, prepare):
    with pytest.raises(UserError, match="`split` does not apply"):
        prepare(train=jsonl([{"problem": "a", "answer": 1}]), split="test")
    with pytest.raises(UserError, match="`pass_rate_column` does not apply"):
        prepare(pass_rate_column="rate")


def test_eval_entries_have_names_and_options():
    sources = eval_sources(
        ["sets/lr=1/mine.jsonl", "gsm=openai/gsm8k?subset=main&split=test", "owner/set-v0.1"]
    )
    assert list(sources) == ["mine", "gsm", "set-v0.1"]
    gsm = sources["gsm"]
    assert (gsm.location, gsm.options.subset, gsm.options.split) == ("openai/gsm8k", "main", "test")


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        (["a/x.csv", "b/x.json"], "two evaluation sets"),
        (["x.csv?colour=red"], "bad option"),
        ([""], "has the entry"),
    ],
)
def test_bad_eval_entries(entries, cause):
    with pytest.raises(UserError, match=cause):
        eval_sources(entries)


def test_importing_the_reader_loads_no_heavy_library():
    code = "import sys, cero.data.prepare; print({'datasets', 'pyarrow', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
