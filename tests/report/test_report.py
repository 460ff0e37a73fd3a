import json
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.cli.main import main
from cero.config import Config
from cero.evaluation.scores import score_sets
from cero.report.curves import accuracy_curve, allocation_curve, metric_curve, spending_curve
from cero.report.prompts import extreme_prompts
from cero.report.runs import read_runs
from cero.report.series import group_runs
from cero.report.tables import score_tables, seconds_by_phase
from cero.runtime import run_folder as files
from cero.runtime.run_folder import RunFolder, json_lines

MARKUP = '</pre></svg><script>alert(1)</script><img src="x">{{ 7 * 7 }}'


def write_run(
    path, *, seed=0, allocator=None, steps=4, prompts=20, solved=None, finished=True, text="", model="m"
):
    """Each step spends 100 rollouts. Each set has 10 problems: 1 is solved at first, and `solved` at the end."""
    allocator, solved = allocator or {"name": "cero"}, {"aime": 5} if solved is None else solved
    folder = RunFolder(path)
    config = Config.model_validate(
        {"output_dir": str(path), "seed": seed, "model": {"path": model}, "allocator": allocator}
    )
    facts = {"prompts": prompts, "budget": 100 * max(steps, 4)}
    folder.write_json(
        files.IDENTITY, {"format": 1, "id": "x", "facts": facts, "config": config.model_dump(mode="json")}
    )
    columns = {
        "text": [f"problem {i}{text}" for i in range(prompts)],
        "gold": [f"{i}{text}" for i in range(prompts)],
    }
    pq.write_table(pa.table({**columns, "rollouts": [0] * prompts}), folder / files.PROMPTS)
    seconds = {
        "generate_seconds": 4,
        "reward_seconds": 1,
        "learner_seconds": 2,
        "sync_seconds": 0.5,
        "step_seconds": 8,
    }
    price = {"price": 0.5} if allocator["name"] == "cero" else {}
    metrics = [
        {
            "step": step,
            "rollouts_used": 100 * step,
            "reward_mean": step / steps,
            "effective_prompt_ratio": 0.5 + seed / 10,
            **seconds,
            **price,
        }
        for step in range(1, steps + 1)
    ]
    folder.write(files.METRICS, json_lines(metrics))
    # Prompt 0 gets 50 rollouts at every step, half of them right. Five others get 10 each, all wrong.
    groups = [
        (step + 1, *group)
        for step in range(steps)
        for group in [(0, 50, 25), *((1 + (5 * step + i) % (prompts - 1), 10, 0) for i in range(5))]
    ]
    folder.write(
        files.HISTORY,
        "prompt_index,samples,successes,epoch\n" + "".join(f"{i},{n},{s},0\n" for _, i, n, s in groups),
    )
    samples = [
        {"step": step, "prompt_index": i, "response": f"reply {step}{text}", "reward": 0.0}
        for step, i, _, _ in groups
    ]
    folder.write(files.SAMPLES, json_lines(samples))
    evaluations = [
        {"step": step, "rollouts_used": 100 * step, "seconds": 3}
        | score_sets({name: [4] * wins + [0] * (10 - wins) for name, wins in by_set.items()}, 4)
        for step, by_set in {steps: solved, 0: dict.fromkeys(solved, 1)}.items()
        if by_set
    ]
    folder.write(files.EVALS, json_lines(reversed(evaluations)))
    if finished:
        folder.write_json(files.SUMMARY, {"stopped_by": "allocator", "unspent_reason": None})
    return path


def series_of(*paths):
    return group_runs(read_runs(paths))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.links, self.text = html, set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "xlink:href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(tmp_path):
    def write(*paths):
        assert main(["report", *map(str, paths), "--output", str(tmp_path / "out.html")]) == 0
        return Page((tmp_path / "out.html").read_text(encoding="utf-8"))

    return write


def test_entropy_length_and_pass_at_k_are_plotted(tmp_path, report):
    run = write_run(tmp_path / "a")
    steps = [
        row | {"entropy": 0.5, "response_tokens_mean": 9} for row in RunFolder(run).read_rows(files.METRICS)
    ]
    RunFolder(run).write(files.METRICS, "".join(json.dumps(row) + "\n" for row in steps))
    assert all(part in report(run).text for part in ("Nats a token", "Response length", "Held-out pass@k"))


def test_the_page_has_every_part_and_needs_no_other_file(tmp_path, report):
    page = report(
        write_run(tmp_path / "a", solved={"aime": 5, "amc": 6}),
        write_run(tmp_path / "b", solved={"aime": 2, "amc": 7}, allocator={"name": "uniform"}),
    )
    assert page.html.count("<figure>") == page.html.count('<g id="figure_1">') == 7  # only cero has a price
    assert re.findall("<b>(.*?)</b>", page.html) == ["50.0", "55.0", "70.0"]
    for part in ("avg@4", "Average", "400 of 400", "Weight sync", "problem 0", "reply 4"):
        assert part in page.text
    assert not page.tags & {"script", "link", "img"}
    assert all(target.startswith("#") for target in page.links + re.findall(r"url\((.*?)\)", page.html))


def test_users_text_stays_text(tmp_path, report):
    names = ["_first $\\frac{$ <img src=x>", "第二 $x$ &amp;"]
    page = report(
        *(write_run(tmp_path / name, solved={MARKUP: 5}, text=MARKUP, model=MARKUP + name) for name in names)
    )
    assert not page.tags & {"script", "img"}
    for text in (
        *names,
        f"problem 0{MARKUP}",
        f"gold 0{MARKUP}",
        f"reply 1{MARKUP}",
        f"Before training\n{MARKUP}",
    ):
        assert text in page.text


def test_seeds_become_one_mean_curve_with_their_range(tmp_path):
    (series,) = series_of(
        *(write_run(tmp_path / str(s), seed=s, solved={"aime": n}) for s, n in enumerate([2, 3, 7]))
    )
    curve = accuracy_curve(series)
    assert (series.name, series.remarks) == ("cero", ["3 seeds"])
    assert np.allclose(
        [curve.x, curve.y, curve.low, curve.high], [[0, 400], [0.1, 0.4], [0.1, 0.2], [0.1, 0.7]]
    )
    assert metric_curve(series, "effective_prompt_ratio").y == pytest.approx([0.6] * 4)
    (row,) = score_tables([series])[0].rows
    assert (row.before.value, row.cells[0].value, row.cells[0].deviation) == pytest.approx((10, 40, 700**0.5))
    assert not row.cells[0].best


def test_only_true_repeats_are_pooled(tmp_path):
    sixteen = {"name": "uniform", "group_size": 16}
    paths = [
        *(write_run(tmp_path / f"u{seed}", seed=seed, allocator={"name": "uniform"}) for seed in (0, 1)),
        *(write_run(tmp_path / f"g{seed}", seed=seed, allocator=sixteen) for seed in (0, 1)),
        write_run(tmp_path / "c0"),
        write_run(tmp_path / "copy"),
        write_run(tmp_path / "going", seed=1, finished=False),
    ]
    names = [(series.name, len(series.runs)) for series in series_of(*paths)]
    assert names == [("uniform", 2), ("uniform, group_size=16", 2), ("c0", 1), ("copy", 1), ("going", 1)]


def test_unfinished_seeds_are_averaged_as_far_as_all_have_come(tmp_path):
    (series,) = series_of(*(write_run(tmp_path / str(n), seed=n, steps=n, finished=False) for n in (2, 3)))
    assert spending_curve(series).y.tolist() == [0, 0.25, 0.5]


def test_same_named_folders_are_told_apart_and_a_repeated_one_counts_once(tmp_path):
    paths = [write_run(tmp_path / name) for name in ("a/run", "b/run", "b/other")]
    assert [run.name for run in read_runs([*paths, tmp_path / "b/../a/run"])] == ["a/run", "b/run", "other"]


def test_other_models_and_other_sets_do_not_compete(tmp_path):
    series = series_of(
        write_run(tmp_path / "a"),
        write_run(tmp_path / "tie"),
        write_run(tmp_path / "larger", model="large", solved={"aime": 9}),
        write_run(tmp_path / "easier", solved={"gsm8k": 9}),
    )
    assert [[row.cells[-1].best for row in table.rows] for table in score_tables(series)] == [
        [True, True],
        [False],
        [False],
    ]


def test_prompts_are_counted_from_the_history(tmp_path):
    (series,) = series_of(write_run(tmp_path / "a"))
    ends = extreme_prompts(series.runs[0])
    top, second = ends["Most sampled"][:2]
    assert (top.text, top.rollouts, top.pass_rate, second.rollouts) == ("problem 0", 200, 0.5, 20)
    assert [sample["response"] for sample in top.samples] == ["reply 1", "reply 4"]
    assert [(prompt.rollouts, len(prompt.samples)) for prompt in ends["Least sampled"]] == [(10, 1)] * 5
    curve = allocation_curve(series)
    assert np.allclose([curve.x, curve.y], [[0, 0.5], [200 / 19, 200]])


def test_the_phases_add_up_to_the_steps_and_the_evaluations(tmp_path):
    (series,) = series_of(write_run(tmp_path / "a"), write_run(tmp_path / "b", seed=1))
    assert list(seconds_by_phase(series).values()) == [16, 4, 8, 2, 2, 6]


def test_a_run_still_going(tmp_path, report):
    folder = RunFolder(write_run(tmp_path / "going", steps=1, finished=False))
    for name in files.JOURNALS:
        folder.append(name, "7,1" if name == files.HISTORY else '{"step": 2, "rol')
    page = report(folder.path)
    assert "100 of 400" in page.text
    assert "Still going" in page.text


@pytest.mark.parametrize("journals", [True, False])
def test_a_run_with_no_step_and_no_evaluation(tmp_path, report, journals):
    path = write_run(tmp_path / "new", steps=0, solved={}, finished=False)
    for name in () if journals else (*files.JOURNALS, files.PROMPTS):
        (path / name).unlink()
    page = report(path)
    for part in ("No held-out evaluation yet", "No step yet", "No rollout yet", "0 of 400"):
        assert part in page.text


def test_the_page_does_not_grow_with_the_run(tmp_path, report):
    small = report(write_run(tmp_path / "small"))
    large = report(write_run(tmp_path / "large", steps=500, prompts=17_000))
    assert "50,000 of 50,000" in large.text
    assert len(large.html) < 1.5 * len(small.html)


def test_only_an_earlier_report_is_replaced(tmp_path, report, capsys):
    run = write_run(tmp_path / "first")
    report(run)
    assert "second" in report(write_run(tmp_path / "second")).text
    notes = tmp_path / "notes.html"
    notes.write_text("<!doctype html>mine")
    for output in (notes, run, notes / "below.html"):
        assert main(["report", str(run), "--output", str(output)]) == 2
        assert "Choose another --output" in capsys.readouterr().err
    assert notes.read_text() == "<!doctype html>mine"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first", "notes.html", "out.html", "second"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (files.IDENTITY, None, "no run folder"),
        (files.IDENTITY, json.dumps({"format": 99}), "Upgrade"),
        (files.IDENTITY, "[]", "damaged"),
        (files.METRICS, "{oops\n", "metrics.jsonl has a damaged line"),
        (files.EVALS, "{}\n", "damaged"),
        (files.HISTORY, "header\n999,1,1,0\n", "history.csv has a damaged line"),
        (files.PROMPTS, "not parquet", "prompts.parquet"),
    ],
)
def test_a_bad_folder_gets_a_message_and_no_report(tmp_path, capsys, name, content, message):
    run = write_run(tmp_path / "run")
    (run / name).unlink()
    if content:
        (run / name).write_text(content)
    assert main(["report", str(run), "--output", str(tmp_path / "out.html")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.html").exists()


def test_a_report_needs_neither_torch_nor_the_trainer(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "cero", "report", write_run(tmp_path / "run")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (tmp_path / "report.html").exists()
    assert "matplotlib" in loaded
    assert not loaded & {"torch", "cero.training"}
