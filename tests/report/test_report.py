import json
import re
import subprocess
import sys
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pytest

from cero.cli.main import main
from cero.report.curves import accuracy_curve, allocation_curve, metric_curve, spending_curve
from cero.report.prompts import extreme_prompts
from cero.report.runs import read_runs
from cero.report.series import group_runs
from cero.report.tables import score_tables, seconds_by_phase
from cero.report.transcripts import BYTES_A_GROUP, select_groups
from cero.runs import folder as files
from cero.runs.folder import RunFolder, json_lines
from tests.commands import ROOT
from tests.report.folders import MARKUP, episode, group_of, sample_of, write_agent_run, write_run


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
    def write(*arguments):
        assert main(["report", *map(str, arguments), "--output", str(tmp_path / "out.html")]) == 0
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
    small = report(write_run(tmp_path / "small", steps=40))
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
        (files.SAMPLES, "{oops\n", "samples.jsonl has a damaged line"),
        (files.SAMPLES, '{"step": 1}\n', "samples.jsonl has a damaged line"),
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


def test_an_agents_faults_are_stated_and_plotted_and_its_reward_leads(tmp_path, report):
    page = report(write_agent_run(tmp_path / "agent"))
    for words in (
        "56% of tool calls got an error. The tool search failed in 100% of its calls.",
        "The environment failed in 1 of 12 training episodes. OSError: no lamp",
        "3 of 6 episodes failed",
        "search4100%KeyError: 'url'",
        "clock40%",
    ):
        assert words in page.text
    plotted = re.findall(r"<figcaption>(?:<h3>|<code>)(.*?)<.*?</figcaption>\s*<svg", page.html)
    assert plotted[:3] == ["Held-out reward against rollouts spent", "form", "judge"]
    assert {"Turns", "Environment failures", "Tool errors", "search", "Truncated responses"} < {*plotted}
    assert plotted.count("judge") == 2 and "made_up" not in plotted
    assert (
        re.search(r"0\.400\s+\[0\.350, 0\.450\]\s+0\.870", page.text) and "Held-out accuracy" not in page.text
    )


def test_a_run_that_kept_no_rewards_stands_beside_one_that_did(tmp_path, report):
    text = report(write_run(tmp_path / "old"), write_agent_run(tmp_path / "new")).text
    assert text.index("Latest reward of") < text.index("Latest accuracy of")


@pytest.mark.parametrize("run", ["format_1/run", "first_reading/run", "second_reading/games"])
def test_the_folders_of_earlier_releases_open_with_their_transcripts(report, run):
    folder = RunFolder(ROOT / "tests/training" / run)
    groups = len(folder.read_rows(files.SAMPLES))
    page = report(folder.path)
    assert (
        page.html.count('<details class="group') == groups > 0 and f"{groups} of {groups} groups" in page.text
    )


def test_an_earlier_releases_tool_errors_are_found_in_the_replies(tmp_path):
    row = sample_of(1, group_of(episode(0.5, ("search", "KeyError"))))
    del row["tool_errors"]
    RunFolder(write_run(tmp_path)).write(files.SAMPLES, json_lines([row]))
    assert select_groups(read_runs([tmp_path])[0]).latest_error("search") == "KeyError"


def test_a_key_that_an_earlier_release_saved_is_not_shown(tmp_path, report):
    folder = RunFolder(write_run(tmp_path / "served"))
    identity = folder.read_json(files.IDENTITY)
    identity["config"]["environment"]["tools"] = [{"mcp": ["serve"], "env": {"KEY": "open-sesame"}}]
    folder.write_json(files.IDENTITY, identity)
    text = report(folder.path, write_run(tmp_path / "plain")).text
    assert '"mcp": ["serve"]' in text and "open-sesame" not in text


def test_a_long_runs_transcripts_cover_its_steps_and_miss_no_rare_fault(tmp_path, report):
    rare = {
        17: episode(None, failure="OSError"),
        33: episode(0.5, ("clock", "stopped")),
        51: episode(0.5, truncated=True),
        70: episode(-9.0),
        71: episode(9.0),
    }
    usual = group_of(episode(0.5, ("search", "KeyError")))
    rows = [sample_of(step, usual) for step in range(1, 81) for _ in range(10)]
    rows += [sample_of(step, group_of(each)) for step, each in rare.items()]
    RunFolder(write_run(tmp_path / "run", steps=80)).write(files.SAMPLES, json_lines(rows))
    selection = select_groups(read_runs([tmp_path / "run"])[0], 40)
    assert (len(selection.groups), selection.total) == (40, 805)
    assert [group.step for group in selection.groups[-5:]] == list(rare)
    assert {(step - 1) // 10 for step in selection.steps} == set(range(8))
    page = report(tmp_path / "run", "--steps", "17-18", "--groups", "30")
    assert "21 of 21 groups" in page.text and re.findall('<option value="step(.*?)"', page.html) == [
        "17",
        "18",
    ]


@pytest.mark.parametrize("flag", ["--steps=9-3", "--steps=last", "--groups=-1"])
def test_a_bad_choice_of_transcripts_is_refused(tmp_path, capsys, flag):
    with pytest.raises(SystemExit, match="2"):
        main(["report", str(tmp_path), flag])
    assert "such as" in capsys.readouterr().err


def test_the_samples_are_read_in_bounded_memory_and_long_transcripts_stay_whole(tmp_path):
    folder, words = RunFolder(write_run(tmp_path)), "word " * 40_000
    folder.write(files.SAMPLES, json_lines([sample_of(1, group_of(episode(0.5, words=words)))]) * 100)
    (run,) = read_runs([tmp_path])
    extreme_prompts(run)  # so that what pyarrow imports is not counted
    tracemalloc.start()
    try:
        selection, _ = select_groups(run, 20), extreme_prompts(run)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (folder / files.SAMPLES).stat().st_size / 5
    assert sum(group.size for group in selection.groups[1:]) <= 20 * BYTES_A_GROUP
    assert selection.groups[0].kept[0].messages[-1]["content"] == words
