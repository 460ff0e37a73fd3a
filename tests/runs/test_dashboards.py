"""Against the real clients, in folders, or with a stand-in for MLflow's server on loopback."""

import logging
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from cero.config.loading import build_config, load_config
from cero.errors import UserError
from cero.runs import mlflow_log
from cero.runs.all_dashboards import AllDashboards
from cero.runs.dashboard import Entry, of_step
from cero.training.preflight.dry_run import dry_run
from tests.runs.readers import from_mlflow, from_tensorboard, mlflow_run, need_mlflow

TENSORBOARD, MLFLOW = "tensorboard.enabled=true", "mlflow.experiment=maths"


@pytest.fixture(autouse=True)
def _heard(monkeypatch):
    monkeypatch.setattr(logging.getLogger("cero"), "propagate", True)


@pytest.fixture(params=[TENSORBOARD, MLFLOW])
def board(request, monkeypatch):
    if request.param == MLFLOW:
        need_mlflow(monkeypatch)
    return request.param, from_mlflow if request.param == MLFLOW else from_tensorboard


def steps(*losses, first=1):
    return [of_step({"step": step, "loss": loss}) for step, loss in enumerate(losses, first)]


def start(folder, history, *overrides):
    boards = AllDashboards(
        build_config({"output_dir": "x", "model": {"path": "m"}}, overrides), folder, "abc"
    )
    boards.begin(history)
    return boards


def train(folder, history, entries, *overrides):
    boards = start(folder, history, *overrides)
    for entry in entries:
        boards.add(entry)
    boards.close(failed=False)


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "cero"]


def test_a_repeated_step_is_there_once_with_its_later_value(tmp_path, board, caplog):
    key, read = board
    train(tmp_path, [], steps(1, 2, 99, 99), key)
    train(tmp_path, steps(1, 2), steps(3, first=3), key)
    assert (read(tmp_path), warnings(caplog)) == ({"loss": [(1, 1), (2, 2), (3, 3)]}, [])


def test_users_names_and_missing_values_lose_nothing_else(tmp_path, board, caplog):
    key, read = board
    names = ["eval/reward", "eval/reward/<lambda>", "eval/a+b/avg@8", "eval/a?b/avg@8", f"reward/{'é' * 300}"]
    values = {name: place for place, name in enumerate(names)} | {"reward_mean": None}
    train(tmp_path, [], [Entry("step", 1, values)], key)
    assert (sorted(read(tmp_path).values()), warnings(caplog)) == ([[(1, n)] for n in range(5)], [])


def test_no_secret_is_written(tmp_path, board, monkeypatch):
    monkeypatch.setenv("JUDGE_API_KEY", "abracadabra-1")
    secrets = (
        "environment.tools=[{mcp: [serve], env: {KEY: open-sesame}}]",
        "data.system_prompt=abracadabra-1",
    )
    train(tmp_path, [], steps(1), board[0], *secrets)
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"<secret:CERO_TOOLS_KEY>" in written
    assert b"open-sesame" not in written and b"abracadabra" not in written


def test_a_folder_that_cannot_be_made_is_only_a_warning(tmp_path, board, caplog):
    (tmp_path / board[0].partition(".")[0]).write_text("a file is in the way")
    train(tmp_path, [], steps(1, 2, 3), board[0])
    assert sum("Training goes on" in line for line in warnings(caplog)) == 1


def test_after_a_clean_stop_mlflow_goes_on_in_the_same_run(tmp_path, monkeypatch):
    need_mlflow(monkeypatch)
    train(tmp_path, [], steps(1, 2), MLFLOW, "trainer.max_steps=2")
    first = mlflow_run(tmp_path)[1].info.run_id
    train(tmp_path, steps(1, 2), steps(3, first=3), MLFLOW, "trainer.max_steps=3")
    run = mlflow_run(tmp_path)[1]
    assert (run.info.run_id, run.info.status, run.info.run_name) == (first, "FINISHED", tmp_path.name)
    assert (run.data.params["trainer.max_steps"], run.data.tags["changed.trainer.max_steps"]) == ("2", "3")
    assert from_mlflow(tmp_path) == {"loss": [(1, 1), (2, 2), (3, 3)]}


def test_mlflow_catches_up_once_it_works_again(tmp_path, monkeypatch, caplog):
    need_mlflow(monkeypatch)
    (tmp_path / "mlflow").write_text("a file is in the way")
    failed = threading.Event()
    monkeypatch.setattr(mlflow_log.logger, "warning", lambda *_: failed.set())
    boards = start(tmp_path, steps(1), MLFLOW)
    assert failed.wait(60)
    (tmp_path / "mlflow").unlink()
    boards.add(*steps(2, first=2))
    boards.close(failed=True)
    assert from_mlflow(tmp_path) == {"loss": [(1, 1), (2, 2)]}
    assert mlflow_run(tmp_path)[1].info.status == "FAILED"


def test_a_silent_server_holds_nothing_up_and_its_password_is_not_shown(tmp_path, monkeypatch, caplog):
    need_mlflow(monkeypatch)
    asked, answer = threading.Event(), threading.Event()

    class Silent(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.set()
            answer.wait()  # and then it hangs up

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Silent) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:hunter2hunter2@127.0.0.1:{server.server_port}")
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        monkeypatch.setattr(mlflow_log, "PATIENCE_SECONDS", 0.05)
        boards = start(tmp_path, [], MLFLOW)
        try:
            assert asked.wait(60)
            boards.add(*steps(1))
            boards.close(failed=False)
            assert warnings(caplog)[0].startswith("MLflow has not got all")
        finally:
            answer.set()
            for thread in threading.enumerate():
                if thread.name == "cero-mlflow":
                    thread.join()
            server.shutdown()
    assert "127.0.0.1" in warnings(caplog)[1] and "hunter2" not in caplog.text


@pytest.mark.parametrize("key", [TENSORBOARD, MLFLOW])
def test_a_missing_package_is_refused_by_the_dry_run(tmp_path, monkeypatch, key):
    module = key.partition(".")[0]
    monkeypatch.setitem(sys.modules, module, None)
    config = load_config("tiny.yaml", [f"output_dir={tmp_path}", key])
    with pytest.raises(UserError, match=f"Install CERO's `{module}` extra"):
        list(dry_run(config, None))
