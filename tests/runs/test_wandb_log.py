"""Against the real client: offline, or with a stand-in for the server on loopback."""

import json
import logging
import os
import struct
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import psutil
import pytest
from wandb.proto.wandb_internal_pb2 import Record

from cero.config import Config
from cero.config.loading import build_config
from cero.runs import wandb_log
from cero.runs.dashboard import of_step
from cero.runs.wandb_log import WandbLog

CONFIG = Config.model_validate(
    {"output_dir": "x", "seed": 7, "model": {"path": "m"}, "wandb": {"project": "maths"}}
)
SAMPLES = [{"problem": "1 + 1?", "response": "<b>2</b>", "reward": 1.0}] * 40


class Server(BaseHTTPRequestHandler):
    """Answers just enough for a run to start, and nothing from the operation `down_from` on."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        request = json.loads(body) if self.path == "/graphql" else {}
        operation, variables = request.get("operationName"), request.get("variables") or {}
        self.server.requests.append((operation, variables))
        if operation == self.server.down_from:
            self.server.up.clear()
        if not self.server.up.is_set():
            self.server.up.wait()
            return
        project = {"name": "maths", "entity": {"name": "team"}}
        data = {
            "viewer": {
                "id": "1",
                "entity": "team",
                "username": "user",
                "flags": "{}",
                "teams": {"edges": []},
            },
            "upsertBucket": {"bucket": {"id": "1", "name": variables.get("name"), "project": project}},
        }
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"data": data}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Also hides the login and the settings of whoever runs the tests."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Server) as server:
        server.requests, server.down_from, server.up = [], "never", threading.Event()
        server.up.set()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        for name in [name for name in os.environ if name.startswith(("WANDB_", "XDG_", "NETRC"))]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("HOME", str(tmp_path))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        monkeypatch.setenv("WANDB_HTTP_TIMEOUT", "2")
        monkeypatch.setattr(logging.getLogger("cero"), "propagate", True)
        yield server
        server.up.set()
        wandb_log._stop_service()
        server.shutdown()


@pytest.fixture
def logged_in(monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    monkeypatch.setattr(wandb_log, "PATIENCE_SECONDS", 4.0)


def train(folder, steps, failed=False):
    log = WandbLog(CONFIG, folder, "abc123")
    for step in steps:
        log.log(step, {"reward_mean": step / 100}, SAMPLES)
    log.close(failed=failed)


def records(folder, kind, pattern="offline-run-*"):
    """From wandb's journals, which are LevelDB logs: a 7-byte header, then chunks in blocks of 32 KiB."""
    found = []
    for path in sorted(folder.glob(f"wandb/{pattern}/*.wandb")):
        raw, position, pending = path.read_bytes(), 7, b""
        while position + 7 <= len(raw):
            _, length, chunk = struct.unpack_from("<IHB", raw, position)
            pending += raw[position + 7 : position + 7 + length]
            position += 7 + length
            if (room := -position % 2**15) < 7:
                position += room
            if chunk in (1, 4):  # a whole record, or its last part
                found.append(Record.FromString(pending))
                pending = b""
    return [getattr(record, kind) for record in found if record.WhichOneof("record_type") == kind]


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def rewards(folder, pattern="offline-run-*"):
    rows = [as_dict(history.item) for history in records(folder, "history", pattern)]
    return [(row["step"], row["reward_mean"]) for row in rows if "reward_mean" in row]


def warnings(caplog):
    return "\n".join(record.getMessage() for record in caplog.records if record.name == "cero")


def test_config_metrics_and_samples_are_written_and_a_restart_keeps_the_id(
    tmp_path, monkeypatch, caplog, server
):
    monkeypatch.setenv("WANDB_MODE", "offline")
    train(tmp_path, [1, 2, 3], failed=True)
    train(tmp_path, [3, 4])  # from the checkpoint of step 2
    runs = records(tmp_path, "run")
    assert {(run.run_id, run.project, run.display_name) for run in runs} == {
        ("abc123", "maths", tmp_path.name)
    }
    assert as_dict(runs[0].config.update).items() >= CONFIG.model_dump(mode="json").items()
    assert sorted(rewards(tmp_path)) == [(1, 0.01), (2, 0.02), (3, 0.03), (3, 0.03), (4, 0.04)]
    assert ("*", "step") in {(metric.glob_name, metric.step_metric) for metric in records(tmp_path, "metric")}
    assert sorted(record.exit_code for record in records(tmp_path, "exit")) == [0, 1]
    (table,) = (json.loads(path.read_text()) for path in tmp_path.glob("wandb/offline-*/files/media/table/*"))
    assert [dict(zip(table["columns"], row, strict=True)) for row in table["data"]] == SAMPLES[:32]
    assert (warnings(caplog), server.requests) == ("", [])


@pytest.mark.parametrize(("is_copy", "steps"), [(True, [1, 2]), (False, [2])])
def test_only_a_copys_new_run_gets_the_earlier_steps(tmp_path, monkeypatch, is_copy, steps):
    sent = []
    monkeypatch.setattr(wandb_log, "_start", lambda *_, offline: SimpleNamespace(log=sent.append))
    log = WandbLog(CONFIG, tmp_path, "abc123", is_copy=is_copy)
    log.begin([of_step({"step": 1})])
    log.add(of_step({"step": 2}))
    assert [row["step"] for row in sent] == steps


def test_without_a_project_wandb_is_not_imported(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "wandb", None)  # so that importing it would fail, and warn
    log = WandbLog(Config.model_validate({"output_dir": "x", "model": {"path": "m"}}), tmp_path, "abc123")
    log.log(1, {"reward_mean": 0.5}, SAMPLES)
    log.close(failed=False)
    assert (warnings(caplog), list(tmp_path.iterdir())) == ("", [])


def test_a_missing_login_logs_offline_and_asks_nothing(tmp_path, monkeypatch, caplog):
    asked = []
    monkeypatch.setattr(
        "wandb.sdk.lib.wbauth.prompt.prompt_and_save_api_key", lambda **how: asked.append(how)
    )
    train(tmp_path, [2])
    assert asked == []
    assert "not logged in" in warnings(caplog)
    assert rewards(tmp_path) == [(2, 0.02)]


@pytest.mark.parametrize("operation", ["Viewer", "RunResumeStatus"])
def test_an_outage_at_the_start_logs_offline(tmp_path, server, logged_in, caplog, operation):
    server.down_from = operation
    train(tmp_path, [2])
    assert operation in dict(server.requests)
    assert "Logging offline" in warnings(caplog)
    assert rewards(tmp_path) == [(2, 0.02)]


def test_an_outage_midway_loses_no_metric(tmp_path, server, logged_in, caplog):
    log = WandbLog(CONFIG, tmp_path, "abc123")
    assert dict(server.requests)["RunResumeStatus"]["name"] == "abc123"  # it asked for a run to go on with
    server.up.clear()
    log.log(1, {"reward_mean": 0.01}, SAMPLES)
    log.log(2, {"reward_mean": 0.02}, SAMPLES)
    assert warnings(caplog) == ""  # it has not waited for the table to fail
    log.close(failed=False)
    assert "Upload the rest with `wandb sync" in warnings(caplog)
    assert rewards(tmp_path, "run-*") == [(1, 0.01), (2, 0.02)]


def test_the_death_of_wandbs_process_is_only_a_warning(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_MODE", "offline")
    before = psutil.Process().children()
    log = WandbLog(CONFIG, tmp_path, "abc123")
    (service,) = (
        child for child in psutil.Process().children() if child not in before and child.name() == "wandb-core"
    )
    service.kill()
    service.wait()
    for step in range(2, 20):
        log.log(step, {"reward_mean": 0.5})
    log.close(failed=False)
    assert "wandb did not finish" in warnings(caplog)
    assert warnings(caplog).count("wandb failed") <= 1


def test_a_wandb_process_that_never_ends_is_not_waited_for(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_MODE", "offline")
    before = psutil.Process().children()
    log = WandbLog(CONFIG, tmp_path, "abc123")
    (service,) = (child for child in psutil.Process().children() if child not in before)
    log._run.finish()
    monkeypatch.setattr(wandb_log, "PATIENCE_SECONDS", 2.0)
    service.suspend()
    log.close(failed=False)
    assert not service.is_running()
    assert "did not stop cleanly" in warnings(caplog)


def test_a_secret_reaches_wandb_neither_in_the_config_nor_in_the_command_line(tmp_path, monkeypatch):
    override = "environment.tools=[{mcp: [serve], env: {KEY: open-sesame}}]"
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setattr(sys, "argv", ["cero-train", override])
    WandbLog(build_config(CONFIG.model_dump(), [override]), tmp_path, "abc123").close(failed=False)
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"<secret:CERO_TOOLS_KEY>" in written and b"open-sesame" not in written
