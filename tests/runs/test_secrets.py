"""No secret reaches what a run writes or shows, and a run goes on without having saved any."""

import json
import logging
import subprocess
import sys
import time
import traceback

import pytest

import cero
from cero.cli.main import main
from cero.config import load_config
from cero.config.loading import as_overrides, build_config
from cero.config.yaml_text import dump_yaml
from cero.console import divert_output
from cero.credentials.masks import MASK, masked, revealed
from cero.credentials.scrubbing import scrubbed, scrubbing_stderr
from cero.errors import TrainingError, UserError
from cero.records import Problem, Prompt
from cero.report.runs import read_runs
from cero.report.series import group_runs
from cero.runs.folder import IDENTITY, SUMMARY, RunFolder
from cero.runs.identity import PRINTS, describe_run, reconcile
from cero.runs.identity_file import saved_identity
from cero.runs.migration.identity import with_begun_defaults
from cero.training.preflight.dry_run import dry_run
from cero.training.preparation import new_allocator
from tests.report.folders import write_run

SECRET, RANDOM = "open-sesame", "sk-a1B2c3D4e5F6g7H8i9"


@pytest.fixture(autouse=True)
def nothing_known_yet(monkeypatch):
    monkeypatch.setattr("cero.credentials.scrubbing._credentials", [])
    monkeypatch.setattr(logging.getLogger("cero"), "propagate", True)


def configured(*arguments, **env):
    server = {"mcp": ["serve", *arguments], "env": env}
    return load_config("tiny.yaml", as_overrides({"environment.tools": [server]}))


def described(config):
    return describe_run(config, [Prompt(Problem("a", "1+1", "2"), [1])], 8, 1, "float32")


@pytest.mark.parametrize(
    ("server", "secret"),
    [
        ({"env": {"ANY_NAME": SECRET}}, SECRET),
        ({"headers": {"X-Tenant": SECRET}}, SECRET),
        ({"url": f"https://me:{SECRET}@tools.test/mcp"}, f"me:{SECRET}"),
        ({"url": f"https://tools.test/mcp?k={SECRET}"}, SECRET),
        ({"url": f"https://tools.test/s/{RANDOM}/mcp"}, RANDOM),
        ({"mcp": ["serve", "--api-key", SECRET, "--quiet"]}, SECRET),
        ({"mcp": ["serve", f"--token={SECRET}"]}, SECRET),
        ({"mcp": ["docker", "run", "-e", f"GITHUB_PAT={SECRET}"]}, SECRET),
        ({"mcp": ["serve", "--header", f"Authorization: Bearer {SECRET}"]}, f"Bearer {SECRET}"),
        ({"mcp": ["serve", "--config", json.dumps({"apiKey": SECRET, "depth": 2})]}, SECRET),
        ({"mcp": ["serve", f"postgresql://me:{SECRET}@db.test/shop"]}, f"me:{SECRET}"),
        ({"mcp": ["sh", "-c", f"serve --password {SECRET} --quiet"]}, SECRET),
        ({"mcp": ["serve", RANDOM]}, RANDOM),
    ],
)
def test_a_secret_is_masked_once_and_comes_back_from_the_environment(server, secret, monkeypatch):
    settings = {"environment": {"tools": [server]}}
    saved = masked(settings)
    assert SECRET not in repr(saved) and RANDOM not in repr(saved) and masked(saved) == saved
    [variable] = MASK.findall(repr(saved))
    with pytest.raises(UserError, match=f"Set the environment variable {variable} "):
        revealed(saved)
    monkeypatch.setenv(variable, secret)
    assert revealed(saved) == settings


def test_what_is_no_secret_stays_readable():
    command = [
        "npx",
        "-y",
        "@org/server-v2",
        "--max-tokens",
        "9",
        "--token",
        "{row.token}",
        "/data/a1b2c3d4e5f6a7b8",
    ]
    own_mask = {"url": "http://127.0.0.1:80/mcp", "headers": {"Authorization": "Bearer <secret:MINE>"}}
    settings = {"environment": {"tools": ["auth:log_in", {"mcp": command, "env": {"EMPTY": ""}}, own_mask]}}
    assert masked(settings) == settings


def test_one_servers_key_is_never_given_to_another():
    servers = [{"env": {"KEY": value}} for value in ("a", "<secret:CERO_TOOLS_KEY>", "c")]
    assert len(set(MASK.findall(repr(masked({"tools": servers}))))) == 3


def test_a_saved_config_has_masks_and_runs_only_with_their_values(tmp_path, monkeypatch):
    config = configured(API_KEY=SECRET)
    own_rule = ["allocator.name=mine:Rule", f"allocator.options={{api_key: {SECRET}, depth: 2}}"]
    config = build_config(config.model_dump(), own_rule)
    identity = described(config)
    assert SECRET not in json.dumps(identity) + config.model_dump_json() and identity[PRINTS] == {}
    (tmp_path / "config.yaml").write_text(dump_yaml(identity["config"]))
    again = load_config(tmp_path / "config.yaml")
    monkeypatch.setenv("API_KEY", "meant for something else")
    with pytest.raises(UserError, match="CERO_TOOLS_API_KEY"):
        again.environment.revealed()
    monkeypatch.setenv("CERO_TOOLS_API_KEY", SECRET)
    monkeypatch.setenv("CERO_OPTIONS_API_KEY", SECRET)
    assert (again.environment.revealed(), again.allocator.revealed()) == (
        config.environment,
        config.allocator,
    )


@pytest.mark.parametrize("saved_in_clear", [False, True])
def test_a_resume_names_a_change_and_quotes_no_secret(tmp_path, caplog, monkeypatch, saved_in_clear):
    folder, first = RunFolder(tmp_path), configured(API_KEY=SECRET, LEVEL="easy")
    before = described(first)
    if saved_in_clear:  # as earlier releases did
        before["config"] = first.model_dump()
        before |= {"format": 2, "shipped_weights": True}
        del before[PRINTS]
    folder.write_json(IDENTITY, before)
    folder.write_json(SUMMARY, {})

    def said(config):
        caplog.clear()
        saved = saved_identity(folder)
        going_on = reconcile(folder, saved, described(with_begun_defaults(config, saved)))
        assert going_on["id"] == before["id"] and SECRET not in json.dumps(going_on) + caplog.text
        return caplog.text

    assert ("CERO_TOOLS_API_KEY, CERO_TOOLS_LEVEL" in said(first)) == saved_in_clear
    assert "last started" not in said(first)
    folder.write_json(IDENTITY, reconcile(folder, saved_identity(folder), described(first)))
    assert said(first) == said(configured(API_KEY="a new one", LEVEL="easy")) == ""
    assert said(build_config(described(first)["config"])) == ""
    assert "<secret:CERO_TOOLS_LEVEL> has changed" in said(configured(API_KEY=SECRET, LEVEL="hard"))
    monkeypatch.setenv("CERO_TOOLS_LEVEL", "hard")
    assert "<secret:CERO_TOOLS_LEVEL> has changed" in said(build_config(described(first)["config"]))
    assert "environment.tools was" in said(configured("--fast", API_KEY=SECRET, LEVEL="easy"))


def test_every_variable_that_is_unset_is_named_at_once():
    with pytest.raises(UserError, match="CERO_TOOLS_API_KEY and CERO_TOOLS_LEVEL to"):
        revealed(configured(API_KEY=SECRET, LEVEL="easy").model_dump(mode="json"))


def test_runs_that_differ_in_a_masked_value_are_not_seeds_of_one_recipe(tmp_path):
    for seed, (level, saved_in_clear) in enumerate([("easy", False), ("easy", True), ("hard", False)]):
        write_run(tmp_path / str(seed))
        folder, config = (
            RunFolder(tmp_path / str(seed)),
            configured(LEVEL=level).model_copy(update={"seed": seed}),
        )
        identity = described(config)
        if saved_in_clear:
            identity |= {"format": 2, "shipped_weights": True, "config": config.model_dump()}
            del identity[PRINTS]
        folder.write_json(IDENTITY, identity | {"facts": folder.read_json(IDENTITY)["facts"]})
    assert [len(series.runs) for series in group_runs(read_runs(sorted(tmp_path.iterdir())))] == [2, 1]


def test_a_mistake_beside_a_secret_is_reported_without_it():
    with pytest.raises(UserError, match=r"environment\.tools") as refusal:
        load_config("tiny.yaml", as_overrides({"environment.tools": [{"env": {"A": SECRET}, "mcp": "x"}]}))
    assert SECRET not in "".join(traceback.format_exception(refusal.value))


def test_credentials_are_taken_out_of_what_others_say_and_plain_settings_are_not(monkeypatch, caplog, capfd):
    monkeypatch.setenv("JUDGE_API_KEY", "from-the-shell")
    configured(f"https://tools.test/?q={RANDOM}", TOKEN=f"Bearer {SECRET}", LEVEL="moderate").revealed()
    assert scrubbed(f"{SECRET} {RANDOM} from-the-shell moderate") == "<secret> <secret> <secret> moderate"
    logging.getLogger("a.client").error("GET %s", SECRET, exc_info=ValueError(RANDOM))
    assert "GET <secret>\nValueError: <secret>" in caplog.text
    with scrubbing_stderr() as stream:
        subprocess.run([sys.executable, "-c", f"exit('bad key {SECRET}')"], stderr=stream, check=False)
    said, deadline = "", time.monotonic() + 120
    while "bad key" not in said and time.monotonic() < deadline:
        said += capfd.readouterr().err
        time.sleep(0.01)
    assert "bad key <secret>" in said


INDISCREET = """
import os, sys
from mcp.server.mcpserver import MCPServer

print("started with", os.environ["API_KEY"], file=sys.stderr, flush=True)
server = MCPServer("indiscreet")

@server.tool()
def look() -> str:
    "Looks."
    return "nothing"

server.run()
"""


@pytest.mark.engines
def test_no_file_of_a_whole_run_holds_its_servers_key(tmp_path, capfd, monkeypatch):
    (script := tmp_path / "server.py").write_text(INDISCREET)
    folder, server = tmp_path / "run", {"mcp": [sys.executable, str(script)], "env": {"API_KEY": SECRET}}
    overrides = {
        "output_dir": folder,
        "environment": {"tools": [server], "calls": "plain"},
        "rollout.engine": "transformers",
        "data.max_prompts": 4,
        "eval.sets": [],
        "trainer": {"batch_rollouts": 16, "max_steps": 1},
    }
    cero.train("tiny.yaml", overrides=overrides)
    assert main(["report", str(folder), "--output", str(folder / "report.html")]) == 0
    written = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert b"started with <secret>" in written and SECRET.encode() not in written

    saved = load_config(folder / "config.yaml", ["trainer.max_steps=2"])
    with pytest.raises(UserError, match="Set the environment variable CERO_TOOLS_API_KEY"):
        list(dry_run(saved, 1))
    monkeypatch.setenv("CERO_TOOLS_API_KEY", SECRET)
    shown = "\n".join([*dry_run(saved, 1), *capfd.readouterr()])
    assert "would resume at step 1" in shown and SECRET not in shown


def test_an_own_rule_is_never_handed_a_mask():
    config = load_config("tiny.yaml", ["allocator.name=mine:Rule", "allocator.options={key: <secret:UNSET>}"])
    with pytest.raises(UserError, match="UNSET"):
        new_allocator(config, {}, [])


def test_a_traceback_in_the_log_quotes_no_key(tmp_path):
    configured(API_KEY=SECRET).revealed()
    with pytest.raises(TrainingError), divert_output(tmp_path / "log"):
        raise PermissionError(SECRET)
    assert "PermissionError: <secret>" in (tmp_path / "log").read_text()
