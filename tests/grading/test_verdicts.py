"""Verdicts of the built-in reward. The labels in the case files are model-labelled."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cero.config.reward import RewardConfig
from cero.records import Verdict
from cero.reward import Grader, Submission
from cero.reward import grader as grader_module
from cero.reward.pool import WorkerPool


def read(path):
    with path.open(encoding="utf-8") as file:
        return [json.loads(line) for line in file]


def boxed(gold, answer, **fields):
    return Submission(gold, rf"So $\boxed{{{answer}}}$.", **fields)


CASES = [case for path in sorted(Path(__file__).parent.glob("*.jsonl")) for case in read(path)]


@pytest.fixture(scope="module")
def grader():
    with Grader(RewardConfig(workers=1, time_cap_seconds=1.5)) as grader:
        yield grader


@pytest.fixture
def sent(monkeypatch):
    """The tasks that reach a worker."""
    tasks, submit = [], WorkerPool.submit

    def record(pool, task, **arguments):
        tasks.append(arguments)
        return submit(pool, task, **arguments)

    monkeypatch.setattr(WorkerPool, "submit", record)
    return tasks


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_labelled_case(grader, case):
    submission = Submission(str(case["gold"]), case["response"], case.get("problem", ""))
    verdict = grader.submit(submission).result()
    assert (verdict.reward, verdict.success) == (float(case["correct"]), case["correct"])
    assert case["kind"] == "runaway" or not verdict.killed


def test_a_runaway_expression_is_killed_and_the_next_is_graded(grader):
    verdicts = grader.grade([boxed("1", "7^{7^{7^{7^{7}}}}-3"), boxed("1", "7^{0}")])
    assert verdicts == [Verdict(0.0, success=False, killed=True), Verdict(1.0, success=True)]


@pytest.mark.parametrize(
    ("name", "mislabelled"),
    [("qwen_math_800.jsonl", {r"\text{4:30 p.m.}": 8, "10{,}000": 1}), ("gsm8k_gpt3.jsonl", {})],
)
def test_agrees_with_the_labels_of_real_responses_unless_they_are_wrong(
    grader, public_data, name, mislabelled
):
    rows = read(public_data / "responses" / name)
    verdicts = grader.grade(Submission(row["gold"], row["response"]) for row in rows)
    differing = [
        row for verdict, row in zip(verdicts, rows, strict=True) if verdict.success != row["correct"]
    ]
    assert Counter(row["gold"] for row in differing) == mislabelled
    assert not any(row["correct"] for row in differing)


@pytest.mark.parametrize(
    "options",
    [
        "\n\n(A) 8\n(B) \\frac{1}{2}\n(C) 11 cm\n(D) none of these",
        "\nA: 8\nB: 1/2\nC: 11\nD: None of these\nPut your answer in a box.",
        r" $\textbf{(A) }8\qquad\textbf{(B) }\frac12\qquad\textbf{(C) }11\qquad\textbf{(D) }\text{none of these}$",
        "\nA．8 B．$\\frac{1}{2}$ C．11 D．none of these",
    ],
)
def test_a_choice_may_be_answered_by_its_value(grader, options):
    answers = ["8", "0.5", "11", r"\text{none of these}", "12", "8, 11", "(A) 11"]
    for gold, right in {"A": [0, 6], "B": [1], "C": [2], "D": [3], "A, C": [5]}.items():
        verdicts = grader.grade(boxed(gold, each, prompt=f"Which is f(A)?{options}") for each in answers)
        assert [place for place, verdict in enumerate(verdicts) if verdict.success] == right


def test_a_value_that_two_options_have_picks_neither(grader):
    answers, problem = ["2/4", "1/2", "0.5"], "Which is in lowest terms? (A) 2/4 (B) 1/2"
    verdicts = grader.grade(boxed("B", each, prompt=problem) for each in answers)
    assert [verdict.success for verdict in verdicts] == [False, True, False]


def test_grading_works_off_the_main_thread(grader):
    with ThreadPoolExecutor(1) as thread:
        verdicts = thread.submit(grader.grade, [boxed(r"\sqrt{18}", r"3\sqrt2"), boxed(r"\sqrt{18}", "4")])
    assert [verdict.reward for verdict in verdicts.result()] == [1.0, 0.0]


@pytest.mark.parametrize(
    "gold",
    ["", " $ $", "nan", "?", r"\frac{1}{", "3 +* )", "1/0", r"\boxed{}", "we leave it to the reader to show"],
)
def test_an_unparseable_gold_is_unusable_and_rewards_nothing(grader, gold):
    assert grader.usable_golds(["7", gold, r"\frac12", r"\text{odd}"]) == [True, False, True, True]
    answers = ["0", "1", "3", "x", "", r"\frac{2}{"]
    assert not any(verdict.reward for verdict in grader.grade(boxed(gold, each) for each in answers))


def test_plain_numbers_start_no_process(sent):
    before = set(psutil.Process().children())
    responses = [
        "12 + 7 = 19",
        "It is 18.",
        "$12 + 7 = 19$",
        "Answer: **19**",
        r"\boxed{019}",
        "12 + 7 =",
        "Hm",
    ]
    with Grader(RewardConfig(score_truncated=True)) as grader:
        assert all(grader.usable_golds([str(number) for number in range(17_000)]))
        verdicts = grader.grade(Submission("19", response, truncated=True) for response in responses)
        assert set(psutil.Process().children()) <= before
    assert [verdict.reward for verdict in verdicts] == [1, 0, 1, 1, 1, 0, 0]
    assert sent == []


@given(gold=st.integers(-(10**30), 10**30), offset=st.integers(-1, 1))
def test_integers_are_compared_exactly(grader, gold, offset):
    for template in ("Answer: {}", r"\boxed{{{:,}}}", "The total is {:,}.", "Answer: ${}.0$"):
        submission = Submission(str(gold), template.format(gold + offset))
        assert grader.submit(submission).result().success == (offset == 0)


def test_identical_pairs_are_judged_once(grader, sent):
    same = [boxed(r"\frac{7}{8}", "0.875"), Submission(r"$\dfrac{7}{8}$", "Answer: 0.875")] * 4
    assert all(verdict.success for verdict in grader.grade(same) + grader.grade(same))
    assert len(sent) == 1


def test_the_cache_is_bounded(monkeypatch, sent):
    monkeypatch.setattr(grader_module, "CACHED_PAIRS", 2)
    with Grader(RewardConfig(workers=1)) as grader:
        for answer in ("1", "2", "2", "3", "1"):
            grader.submit(boxed("x", answer))
    assert [task["answer"] for task in sent] == ["1", "2", "3", "1"]


@pytest.mark.parametrize("allowed", [False, True])
def test_whether_a_cut_off_response_scores_is_a_setting(allowed):
    with Grader(RewardConfig(score_truncated=allowed)) as grader:
        assert grader.submit(boxed("5", "5", truncated=True)).result().success == allowed


def test_thinking_opened_by_the_template_must_be_closed(grader):
    responses = [r"Perhaps \boxed{5}", r"Perhaps 4.</think>\boxed{5}"]
    verdicts = grader.grade(Submission("5", response, opens_thinking=True) for response in responses)
    assert [verdict.success for verdict in verdicts] == [False, True]
