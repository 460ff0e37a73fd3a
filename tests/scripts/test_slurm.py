"""The Slurm scripts against stand-ins for Slurm's commands. `make slurm-test` runs them on a real Slurm."""

import os
import shlex
import subprocess
from pathlib import Path

import pytest

from cero.config import load_config

ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "scripts" / "slurm"
AWKWARD = ["--config", "my config.yaml", 'data.instruction=it\'s "$HOME" `id` \\boxed{} *\nnext; é', ""]
RECORD = '#!/usr/bin/env bash\nprintf "%s\\0" "$@" >>"${0##*/}.arguments"\n'
STAND_INS = {
    "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
    "apptainer": 'while [[ $1 != *.sif ]]; do shift; done; exec "${@:2}"',
    "scontrol": 'case $2 in hostnames) printf "a\\nb\\n" ;; node) echo " NodeAddr=$3.invalid Port=1" ;; esac',
    "squeue": 'echo "${JOB_STATE:-RUNNING}"',
    "sbatch": "",
    "cero-train": 'echo "master ${MASTER_ADDR:-}"; exit "${TRAINER_CODE:-0}"',
}
ALLOCATION = {
    "SLURM_JOB_ID": "7",
    "SLURM_JOB_NODELIST": "a,b",
    "SLURM_NTASKS": "1",
    "SLURM_NTASKS_PER_NODE": "4",
    "SLURM_GPUS_PER_NODE": "h100:4",
    "SLURM_CPUS_PER_TASK": "8",
    "SLURM_PROCID": "1",  # rank 0 polls for a stop, which would add a second to each test
}


@pytest.fixture
def run(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, body in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(RECORD + body)
        (tmp_path / "bin" / name).chmod(0o755)
    base = {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", "CERO_CHECKOUT": str(ROOT), **ALLOCATION}

    def run_script(script, *arguments, **variables):
        command = [SCRIPTS / script, *arguments]
        env = {name: value for name, value in (base | variables).items() if value is not None}
        return subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    return run_script


@pytest.fixture
def given_to(tmp_path):
    def arguments(command):
        record = tmp_path / f"{command}.arguments"
        return record.read_text().split("\0")[:-1] if record.exists() else []

    return arguments


@pytest.mark.parametrize("script", ["single_node.sbatch", "multi_node.sbatch"])
@pytest.mark.parametrize("image", ["", "my image.sif", "my image.sqsh"])
def test_arguments_reach_the_trainer_intact(run, given_to, script, image):
    assert run(script, *AWKWARD, CERO_IMAGE=image).returncode == 0
    assert given_to("cero-train") == AWKWARD


@pytest.mark.parametrize(("nodes", "code"), [(None, 0), ("1", 0), ("2", 2)])
def test_the_single_node_script_needs_no_count_of_tasks(run, nodes, code):
    assert (
        run("single_node.sbatch", "--help", SLURM_NTASKS=None, SLURM_JOB_NUM_NODES=nodes).returncode == code
    )


def test_ranks_meet_at_the_first_nodes_address_even_after_a_requeue_elsewhere(run):
    assert run("multi_node.sbatch", MASTER_ADDR="stale.invalid").stdout == "master a.invalid\n"


@pytest.mark.parametrize(
    ("code", "variables", "requeued"),
    [
        (75, {}, True),
        (0, {}, False),
        (1, {}, False),
        (2, {}, False),
        (75, {"JOB_STATE": "COMPLETING"}, False),
        (75, {"SLURM_RESTART_COUNT": "1", "CERO_MAX_REQUEUES": "2"}, True),
        (75, {"SLURM_RESTART_COUNT": "2", "CERO_MAX_REQUEUES": "2"}, False),
    ],
)
def test_only_a_saved_job_that_nobody_cancelled_is_requeued(
    run, given_to, tmp_path, code, variables, requeued
):
    assert run("single_node.sbatch", TRAINER_CODE=str(code), **variables).returncode == code
    assert given_to("scontrol") == (["requeue", "7"] if requeued else [])
    assert not list(tmp_path.glob(".cero-job-*"))


@pytest.mark.parametrize(
    ("image", "command", "option"), [("c.sif", "apptainer", ""), ("c.sqsh", "srun", "--container-mounts=")]
)
def test_a_container_sees_the_submit_folder_and_the_mounts(run, given_to, tmp_path, image, command, option):
    run("multi_node.sbatch", CERO_IMAGE=image, CERO_MOUNTS="/my data,/models")
    assert f"{option}{tmp_path}:{tmp_path},/my data:/my data,/models:/models" in given_to(command)


@pytest.mark.parametrize(
    ("script", "variables", "mend"),
    [
        ("single_node.sbatch", {"SLURM_NTASKS": "2"}, "multi_node.sbatch"),
        ("single_node.sbatch", {"CERO_CHECKOUT": "elsewhere"}, "set CERO_CHECKOUT"),
        ("single_node.sbatch", {"CERO_MOUNTS": "/data"}, "Set CERO_IMAGE"),
        ("single_node.sbatch", {"CERO_MAX_REQUEUES": "many"}, "Give a number"),
        ("multi_node.sbatch", {"SLURM_GPUS_PER_NODE": "8"}, "--ntasks-per-node=8"),
    ],
)
def test_a_mistake_is_named_before_anything_starts(run, given_to, script, variables, mend):
    done = run(script, **variables)
    assert (done.returncode, given_to("srun")) == (2, [])
    assert mend in done.stderr


def test_the_printed_grid_is_valid_configs_in_folders_of_their_own(run, given_to):
    commands = [shlex.split(line) for line in run("submit_grid.sh", "--print").stdout.splitlines()]
    cells, folders = set(), set()
    for command in commands:
        name, *overrides = command[command.index("--config") + 1 :]
        config = load_config(name, overrides)
        assert name.startswith("printed/") == (config.allocator.name == "cero_printed")
        assert f"--gpus-per-node={8 if '7B' in config.model.path else 4}" in command
        cells.add((config.model.path, config.allocator.name))
        folders.add(config.output_dir)
    assert len(commands) == len(cells) == len(folders) == 4 * 6
    assert given_to("sbatch") == []


@pytest.mark.parametrize("arm", ["learned", "replay"])
def test_the_grid_can_add_the_learned_rule_as_its_config_has_it(run, arm):
    command = shlex.split(
        run("submit_grid.sh", "--print", MODELS="qwen3_4b", ALLOCATORS=f"cero_{arm}").stdout
    )
    name, *overrides = command[command.index("--config") + 1 :]
    assert load_config(name, overrides) == load_config(f"qwen3_4b_{arm}.yaml", overrides[-1:])


def test_the_grid_submits_what_it_prints(run, given_to, tmp_path):
    cell = {"MODELS": "qwen3_4b", "ALLOCATORS": "dapo", "RUNS": "my runs"}
    run("submit_grid.sh", AWKWARD[2], **cell)
    submitted = given_to("sbatch")
    assert submitted[-2:] == ["output_dir=my runs/qwen3_4b/dapo", AWKWARD[2]]
    printed = run("submit_grid.sh", AWKWARD[2], "--print", **cell).stdout
    subprocess.run(
        ["bash", "-c", printed], cwd=tmp_path, env={"PATH": f"bin:{os.environ['PATH']}"}, check=True
    )
    assert given_to("sbatch") == submitted * 2


@pytest.mark.parametrize(
    ("arguments", "variables"),
    [
        (["output_dir=one"], {}),
        (["allocator.name=cero"], {}),
        (["--dry-run"], {}),
        ([], {"MODELS": "qwen3_4b qwen9"}),
        ([], {"ALLOCATORS": "cero grpo"}),
    ],
)
def test_a_mistaken_grid_submits_nothing(run, given_to, arguments, variables):
    assert run("submit_grid.sh", *arguments, **variables).returncode == 2
    assert given_to("sbatch") == []
