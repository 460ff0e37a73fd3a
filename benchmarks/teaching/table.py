"""The ledger of the comparison's runs, and its table."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from statistics import fmean, stdev

from benchmarks.study.ledger import Outcome, parse_row
from benchmarks.teaching import plan
from benchmarks.teaching.plan import Trial

PUBLISHED = Path(__file__).parents[2] / "docs/teaching.csv"
Result = tuple[Outcome, int]  # with the tokens that went through the teacher


def read_ledger(path: Path) -> dict[Trial, Result]:
    rows = csv.DictReader(path.read_text().splitlines()) if path.exists() else ()
    return {parse_row(Trial, row): (parse_row(Outcome, row), int(row["teacher_tokens"])) for row in rows}


def record(path: Path, trial: Trial, result: Result) -> None:
    with path.open("a", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        if not file.tell():
            writer.writerow(
                [*(field.name for kind in (Trial, Outcome) for field in fields(kind)), "teacher_tokens"]
            )
        writer.writerow([*asdict(trial).values(), *asdict(result[0]).values(), result[1]])


def table(run: Callable[[Trial], Result], tasks: Sequence[str] = plan.TASKS) -> Iterator[str]:
    yield _line(["Method", "Passes", *(f"`{task}`" for task in tasks), "Learner's work", "Teacher's work"])
    yield _line(["---"] * (4 + len(tasks)))
    for passes in plan.PASSES:
        for method in [*plan.METHODS, *plan.VARIANTS * (passes == plan.PASSES[0])]:
            tuned = [plan.tuned(task, method, passes, lambda trial: run(trial)[0]) for task in tasks]
            results = [[run(replace(trial, seed=seed)) for seed in plan.SEEDS] for trial in tuned]
            scores = [_scores([outcome for outcome, _ in seeds]) for seeds in results]
            learner = _work([[outcome.learner_tokens for outcome, _ in seeds] for seeds in results])
            teacher = _work([[tokens for _, tokens in seeds] for seeds in results])
            yield _line([plan.NAMES[method], str(passes), *scores, learner, teacher])


def _scores(outcomes: Sequence[Outcome]) -> str:
    measures = [outcome.accuracy for outcome in outcomes], [outcome.pass_at_16 for outcome in outcomes]
    return " / ".join(f"{fmean(values):.1f}±{stdev(values) / len(values) ** 0.5:.1f}" for values in measures)


def _work(by_task: Sequence[Sequence[int]]) -> str:
    return ", ".join(f"{fmean(tokens) / 1000:.0f}" for tokens in by_task)


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"
