"""Putting the page together, and saving it."""

import uuid
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from cero.errors import UserError
from cero.report.curves import (
    accuracy_curve,
    allocation_curve,
    calibration_curve,
    metric_curve,
    spending_curve,
)
from cero.report.plots import Scale, plot
from cero.report.prompts import extreme_prompts, spoken
from cero.report.runs import read_runs
from cero.report.series import Series, group_runs
from cero.report.tables import score_tables, seconds_by_phase

# How every report begins, by which an earlier one is known.
SIGNATURE = b'<!doctype html>\n<html lang="en" data-generator="cero report">\n'
SPENT = Scale("Rollouts spent", "count", from_zero=True)


def write_report(folders: Sequence[Path], output: Path) -> None:
    """Replaces an earlier report, and no other file."""
    page = SIGNATURE + _render(group_runs(read_runs(folders))).encode(errors="backslashreplace")
    try:
        if output.exists() and not _is_report(output):
            raise UserError(f"{output} exists and is no earlier report. Choose another --output.")
        _replace(output.resolve(), page)
    except OSError as error:
        raise UserError(f"cannot write {output}: {error.strerror}. Choose another --output.") from error


def _render(series: Sequence[Series]) -> str:
    environment = Environment(
        loader=PackageLoader("cero.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    ratio, reward, price, advantage, skill = (
        partial(metric_curve, metric=metric)
        for metric in ("effective_prompt_ratio", "reward_mean", "price", "advantage_abs_mean", "prior_skill")
    )
    return environment.get_template("page.html.jinja").render(
        series=series,
        spoken=spoken,
        accuracy_plot=plot(series, accuracy_curve, SPENT, Scale("Held-out accuracy", "share"), "wide"),
        passing_plot=plot(
            series, partial(accuracy_curve, measure="passing"), SPENT, Scale("pass@k", "share"), "wide"
        ),
        entropy_plot=plot(
            series,
            partial(metric_curve, metric="entropy"),
            SPENT,
            Scale("Nats a token", "plain", from_zero=True),
        ),
        length_plot=plot(
            series,
            partial(metric_curve, metric="response_tokens_mean"),
            SPENT,
            Scale("Tokens", "plain", from_zero=True),
        ),
        score_tables=score_tables(series),
        ratio_plot=plot(series, ratio, SPENT, Scale("Effective prompt ratio", "share")),
        reward_plot=plot(series, reward, SPENT, Scale("Mean reward", "plain")),
        advantage_plot=plot(
            series, advantage, SPENT, Scale("Mean absolute advantage", "plain", from_zero=True)
        ),
        calibration_plot=plot(
            series,
            calibration_curve,
            Scale("Predicted pass rate", "share"),
            Scale("Observed pass rate", "share"),
            diagonal=True,
        ),
        skill_plot=plot(series, skill, SPENT, Scale("Variance explained", "share"), ceiling=0),
        spending_plot=plot(
            series, spending_curve, Scale("Step", "count"), Scale("Budget spent", "share"), ceiling=1
        ),
        allocation_plot=plot(
            series,
            allocation_curve,
            Scale("Pass rate", "share", from_zero=True),
            Scale("Rollouts a prompt", "count", from_zero=True),
        ),
        # A plot each, because the rules measure their prices in different units.
        price_plots=[
            (one, svg)
            for one in series
            if (svg := plot([one], price, SPENT, Scale("Price", "plain"), "small"))
        ],
        times=[(one, seconds_by_phase(one)) for one in series],
        examples=[(one, extreme_prompts(one.runs[0])) for one in series],
    )


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_file = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial_file.write_bytes(content)
        partial_file.replace(path)
    finally:
        partial_file.unlink(missing_ok=True)
