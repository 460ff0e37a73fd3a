"""What an agent may see of the trainer's secrets, and what is saved of them."""

import json
import sys

import pytest

import cero
from cero.batch.storage import store_groups
from cero.cli.main import main
from cero.credentials.masks import revealed
from cero.credentials.scrubbing import scrubbed
from tests.agents.scripted import chat, table
from tests.agents.test_runs import SMALL
from tests.envs.staging import returning, staged

TOKEN = 'hf_not"for-any-file'


@pytest.fixture(autouse=True)
def _secrets_in_the_shell(monkeypatch):
    monkeypatch.setattr("cero.credentials.scrubbing._credentials", [])
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    monkeypatch.setenv("AUTH_MODE", "disabled")
    monkeypatch.setenv("DATABASE", "postgresql://me:open-sesame@db.test/shop")


def tells_all(base_url, api_key, prompt) -> float:
    notes = {"role": "system", "content": f"disabled {TOKEN} open-sesame"}
    chat(base_url, api_key, notes, prompt, max_tokens=2)
    return 1.0


def test_a_command_gets_only_the_variables_that_it_needs_or_is_given(tmp_path):
    program = f"import json, os; json.dump(dict(os.environ), open({str(tmp_path / 'seen')!r}, 'w'))"
    command = {"command": [sys.executable, "-c", program], "env": {"MODE": "<secret:AUTH_MODE>"}}
    with table(command, "3") as played:
        played.play()
    seen = json.loads((tmp_path / "seen").read_text())
    assert seen["MODE"] == "disabled" and "PATH" in seen
    assert not seen.keys() & {"HF_TOKEN", "AUTH_MODE", "DATABASE"}


def test_a_mask_of_the_users_and_most_of_a_token_are_secret_and_a_plain_setting_is_not(monkeypatch):
    monkeypatch.setenv("DB_LOGIN", "plainword")
    monkeypatch.setenv("METRIC_KEY", "accuracy")
    revealed({"agent": {"env": {"LOGIN": "<secret:DB_LOGIN>"}}})
    assert scrubbed(f"plainword {TOKEN[:-2]} accuracy") == "<secret> <secret> accuracy"


def test_the_model_reads_a_tools_result_as_it_is():
    with staged(tools=[returning(f"disabled {TOKEN}")]) as script:
        assert f"disabled {TOKEN}" in script.episode().call("fetch", "{}").text


def test_a_checkpoints_transcripts_are_masked():
    with table(tells_all, "3") as played:
        outline = store_groups(played.collect(played.order()))["outline"].tobytes()
    assert b"disabled <secret> <secret>" in outline


@pytest.mark.engines
def test_no_file_of_a_run_holds_what_its_agent_sent(world, tmp_path):
    overrides = SMALL | {"output_dir": tmp_path, "trainer.max_steps": 1, "data.max_prompt_tokens": 128}
    del overrides["environment.agent"]
    cero.train("tiny.yaml", agent=tells_all, overrides=overrides)
    assert main(["report", str(tmp_path), "--output", str(tmp_path / "report.html")]) == 0
    for name in ("samples.jsonl", "eval/step-000000.jsonl"):
        assert "disabled <secret> <secret>" in (tmp_path / name).read_text()
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"for-any-file" not in written and b"open-sesame" not in written
    assert (tmp_path / "successes.jsonl").read_text() == ""
