"""Images in rows of data, up to the prompts and SFT examples of a run."""

import json

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.cli.main import main
from cero.errors import UserError
from cero.images.names import images_among
from cero.images.store import ImageStore
from cero.training.handed_over import saved_rows
from tests.factories import make_config, save_random_model
from tests.setups import started
from tests.vision.seers import data_url, encoded, picture

QUESTION = "What is it?"


@pytest.fixture
def names(tmp_path):
    store = ImageStore(tmp_path / "names", 768 * 768)
    return [store.add(picture(seed)) for seed in range(4)]


@pytest.fixture
def start(seer, tmp_path):
    def start(*overrides, model=None):
        settings = [f"output_dir={tmp_path / 'run'}", "rollout.engine=transformers", 'data.instruction=""']
        return started(make_config(model or seer(), *settings, *overrides))

    return start


def jsonl(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def seen(prepared):
    return [[name for name, _ in images_among(prompt.token_ids)] for prompt in prepared.setup.data.train]


def as_a_dataset(folder):
    rows = {"image": [picture(0), picture(1), None], "problem": [QUESTION] * 3, "answer": ["1"] * 3}
    return datasets.Dataset.from_dict(rows).cast_column("image", datasets.Image())


def saved_to_disk(folder):
    as_a_dataset(folder).save_to_disk(folder / "set")
    return folder / "set"


def as_parquet(folder):
    as_a_dataset(folder).to_parquet(folder / "set.parquet")
    return folder / "set.parquet"


def from_python(folder):
    return saved_rows(as_a_dataset(folder), folder / "another_run", 768 * 768)


def as_paths_in_a_csv(folder):
    for seed in (0, 1):
        picture(seed).save(folder / f"{seed}.png")
    (folder / "set.csv").write_text(
        f"image,question,answer\n0.png,{QUESTION},1\n1.png,{QUESTION},1\n,{QUESTION},1\n"
    )
    return folder / "set.csv"


def as_parts_of_messages(folder):
    picture(1).save(folder / "1.png")
    parts = [
        [{"type": "image_url", "image_url": {"url": data_url(picture(0))}}],
        [{"type": "image", "path": "1.png"}],
        [],
    ]
    chats = [[{"role": "user", "content": [*own, {"type": "text", "text": QUESTION}]}] for own in parts]
    return jsonl(folder / "set.jsonl", [{"prompt": chat, "answer": 1} for chat in chats])


@pytest.mark.parametrize(
    "write", [saved_to_disk, as_parquet, from_python, as_paths_in_a_csv, as_parts_of_messages]
)
def test_rows_that_differ_only_in_their_image_are_different_problems(start, names, tmp_path, write):
    prepared = start(f"data.train={write(tmp_path)}")
    assert seen(prepared) == [[names[0]], [names[1]], []]
    assert [prompt.problem.text for prompt in prepared.setup.data.train][:2] == [
        n.mark + QUESTION for n in names[:2]
    ]
    assert len({prompt.problem.id for prompt in prepared.setup.data.train}) == prepared.allocator.size == 3
    assert len(list((tmp_path / "run/inputs/images").glob("*/*"))) == 2


@pytest.mark.parametrize(
    "content",
    [
        "Is <image> like <image>?",
        [{"text": "Is "}, {"type": "image"}, {"text": " like "}, {"type": "image"}, {"text": "?"}],
    ],
)
def test_several_images_fill_their_places_in_order_and_copies_are_one(start, names, tmp_path, content):
    rows = [
        {
            "prompt": [{"role": "user", "content": content}],
            "images": [{"bytes": encoded(picture(seed)), "path": None} for seed in seeds],
            "reward_model": {"ground_truth": "1"},
        }
        for seeds in [(0, 1), (1, 0), (0, 1)]
    ]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "verl.parquet")
    prepared = start(f"data.train={tmp_path / 'verl.parquet'}")
    assert seen(prepared) == [names[:2], names[1::-1]]
    assert prepared.setup.data.train[0].problem.text == f"Is {names[0].mark} like {names[1].mark}?"


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        (
            {"prompt": "<image><image>?", "image": data_url(picture(0))},
            r"line 2: it has 2 place\(s\) for an image, and 1",
        ),
        ({"prompt": [{"role": "user", "content": [{"type": "image"}]}]}, r"1 place\(s\) for an image, and 0"),
        ({"prompt": "?", "image": "gone.png"}, "line 2: there is no image file 'gone.png'"),
        ({"prompt": "?", "image": "https://127.0.0.1:9/a.png"}, "line 2: .* none is ever fetched"),
        ({"prompt": "?", "image_path": "a.png"}, "set `image_column` to image_path"),
        (
            {"prompt": "?", "image": data_url(picture(0)), "chart": data_url(picture(1))},
            r"`image_column` to image\+chart",
        ),
        ({"prompt": "<image>?", "images": []}, r"1 place\(s\) for an image, and 0"),
        ({"prompt": "?", "video": "a.mp4"}, "video and sound are not supported"),
    ],
)
def test_a_row_whose_image_would_not_be_seen_is_refused(start, tmp_path, row, complaint):
    path = jsonl(
        tmp_path / "rows.jsonl",
        [{"prompt": "Plain?", "answer": 1, "image_name": "python:3"}, row | {"answer": 1}],
    )
    with pytest.raises(UserError, match=complaint):
        start(f"data.train={path}")


def test_other_columns_can_be_named(start, names, tmp_path):
    rows = [
        {"prompt": "?", "answer": n, "left": data_url(picture(n)), "right": data_url(picture(3))}
        for n in (0, 1)
    ]
    prepared = start(f"data.train={jsonl(tmp_path / 'rows.jsonl', rows)}", "data.image_column=left+right")
    assert seen(prepared) == [[names[0], names[3]], [names[1], names[3]]]


def test_a_text_model_refuses_images_by_name(start, tmp_path):
    with pytest.raises(
        UserError, match=r"row 1: .* not for qwen3\. If the text is enough, set `ignore_columns` to image"
    ):
        start(f"data.train={as_parquet(tmp_path)}", model=save_random_model(tmp_path / "text"))


@pytest.mark.parametrize("in_an_earlier_turn", [False, True])
def test_only_the_same_image_overlaps(start, names, tmp_path, in_an_earlier_turn):
    long = (
        "Count all the shapes in this drawing that have more than four corners, and then double that number."
    )
    earlier = [
        {"role": "user", "content": "Look."},
        {"role": "assistant", "content": "Yes."},
    ] * in_an_earlier_turn

    def rows(*seeds, space=""):
        chat = [*earlier, {"role": "user", "content": f"{space}{long}"}]
        return [{"prompt": chat, "answer": 2, "image": data_url(picture(seed))} for seed in seeds]

    train, test = (
        jsonl(tmp_path / "train.jsonl", rows(0, 1, 2)),
        jsonl(tmp_path / "test.jsonl", rows(1, 3, space="" if earlier else "<image>\n")),
    )
    assert seen(start(f"data.train={train}", f"eval.sets={test}")) == [[names[0]], [names[2]]]


def test_a_resume_needs_only_the_runs_own_copies(start, tmp_path):
    path = as_paths_in_a_csv(tmp_path)
    first = seen(start(f"data.train={path}"))
    (tmp_path / "0.png").unlink()
    assert seen(start(f"data.train={path}")) == first


def test_sft_examples_have_images_in_any_turn_and_never_train_on_them(start, names, tmp_path):
    turns = [("user", "<image>One?"), ("assistant", "Red"), ("user", "<image>Two?"), ("assistant", "Blue")]
    messages = [{"role": role, "content": content} for role, content in turns]
    rows = [{"messages": messages, "images": [data_url(picture(n)), data_url(picture(3))]} for n in (0, 1)]
    examples = start(f"sft.data={jsonl(tmp_path / 'sft.jsonl', rows)}", "sft.held_out=0").sft.train
    for example, first in zip(examples, names[:2], strict=True):
        assert [name for name, _ in images_among([*example.prompt_ids, *example.rollout.token_ids])] == [
            first,
            names[3],
        ]
        assert example.rollout.token_ids[example.rollout.sampled].min() >= 0


def test_a_model_for_both_is_trained_whole_only_where_an_image_may_come(start, seer, tmp_path):
    def whole(name, *overrides):
        setup = start(f"output_dir={tmp_path / name}", *overrides, model=seer("gemma3")).setup
        assert setup.config.model.images == (setup.source.seen_by is not None)
        return setup.config.model.images

    with_images = as_parquet(tmp_path)
    assert not whole("text")
    assert whole("images", f"data.train={with_images}") and whole("images", f"data.train={with_images}")
    assert whole("tools", "environment.tools=[calc]", "environment.calls=plain")
    with pytest.raises(UserError, match=r"this run has model\.images=false"):
        whole("text", f"eval.sets={with_images}")


def test_cero_data_shows_them(tmp_path, names, capsys):
    assert main(["data", str(as_parquet(tmp_path))]) == 0
    assert f"problem: {names[1].mark}{QUESTION}" in capsys.readouterr().out


def test_another_system_prompt_keeps_the_rows_image(start, names, tmp_path):
    chat = [{"role": "system", "content": "See <image>"}, {"role": "user", "content": "What?"}]
    path = jsonl(tmp_path / "rows.jsonl", [{"prompt": chat, "answer": 1, "image": data_url(picture(0))}])
    assert seen(start(f"data.train={path}", "data.system_prompt=Hi")) == [[names[0]]]


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("qwen3_vl", "{size: {longest_edge: 1024}}"),
        ("qwen3_vl", "{do_resize: false}"),
        ("gemma3", "{size: {height: 64, width: 64}}"),
    ],
)
def test_an_image_processor_that_does_not_fit_the_model_is_refused(start, seer, kind, settings):
    with pytest.raises(UserError, match=r"Check model\.image_processor"):
        start(f"model.image_processor={settings}", model=seer(kind))
