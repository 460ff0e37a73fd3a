#!/usr/bin/env bash
# Runs the shipped sbatch scripts on a real two-node Slurm on loopback. It needs root and CERO's CPU build.
#
#   scripts/slurm/loopback_test.sh VENV
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
venv=$(cd "${1:?usage: loopback_test.sh VENV}" && pwd)
PATH=$PATH:/usr/sbin
# shellcheck source=scripts/slurm/loopback_cluster.sh
source "$here/loopback_cluster.sh"

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

for tool in slurmctld slurmd sbatch munged mungekey ip unshare; do
    command -v "$tool" >/dev/null ||
        fail "there is no $tool. On Debian: apt-get install slurmctld slurmd slurm-client munge iproute2"
done
[[ -x $venv/bin/cero-train ]] || fail "$venv has no cero-train. Run make setup."
((EUID == 0)) || fail "slurmd needs root. Run this with sudo."

# srun and torch listen on every interface, so the test gets a network that has nothing but loopback.
[[ ${2:-} == --isolated ]] || exec unshare --net --uts "$0" "$venv" --isolated
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm's look-ups find no IPv4 address where 127.0.0.1 is the only one

unset "${!SLURM_@}" "${!SBATCH_@}" "${!CERO_@}"
export CERO_CHECKOUT=$here/../.. CUDA_VISIBLE_DEVICES='' OMP_NUM_THREADS=1 HF_HUB_OFFLINE=1
unset GLOO_SOCKET_IFNAME VLLM_HOST_IP
scratch=$(mktemp -d)
chmod 755 "$scratch" # munged insists
cd "$scratch"

finish() {
    local code=$?
    stop_cluster
    if ((code == 0)); then rm -rf "$scratch"; else echo "The logs are in $scratch" >&2; fi
}
trap finish EXIT

# submit FOLDER_OF_CERO_TRAIN SBATCH_ARGUMENT...
submit() { job=$(PATH=$1:$PATH sbatch --parsable "${@:2}"); }
field() { scontrol show job "$job" | grep -o " $1=[^ ]*" | cut -d= -f2; }
ended() { [[ ! $(field JobState) =~ PENDING|RUNNING|COMPLETING|REQUEUED ]]; }
has_lines() { ended || [[ -f $1 && $(wc -l <"$1") -ge $2 ]]; }

# expect STATE REQUEUES CLAIM
expect() {
    wait_until 600 ended
    local found
    found="$(field JobState) $(field Restarts)"
    [[ $found == "$1 $2" ]] || fail "$3: the state and requeues are $found, not $1 $2"$'\n'"$(tail "slurm-$job.out")"
    echo "ok: $3"
}

is_queued() { ended || [[ $(field JobState) == PENDING ]]; }

# requeue_on NODES: has the job save, and resizes it in the queue as docs/guides/gpus.md says.
requeue_on() {
    scontrol update 'NodeName=n[1-2]' State=DRAIN Reason=resizing # or it might start again too soon
    ended || scancel --batch --signal=USR1 "$job"
    wait_until 600 is_queued
    ended || scontrol update "JobId=$job" "NumNodes=$1-$1" "NumTasks=$1" "NumCPUs=$((8 * $1))"
    scontrol update 'NodeName=n[1-2]' State=UNDRAIN
}

two_ranks=(--ntasks-per-node=1 --gpus-per-node=1 "$here/multi_node.sbatch")
start_cluster "$scratch"

# How a job ends does not depend on what it trains, so a stand-in that starts at once serves for these.
mkdir stand-in
cat >stand-in/cero-train <<'STAND_IN'
#!/usr/bin/env bash
if [[ ${1:-} == stuck ]]; then trap : TERM; else trap 'exit 75' USR1 TERM; fi
echo $$ >>"pids-$SLURM_JOB_ID"
[[ -z ${SLURM_RESTART_COUNT:-} ]] || exit 0
while true; do sleep 0.2; done
STAND_IN
chmod +x stand-in/cero-train

submit "$scratch/stand-in" "${two_ranks[@]}" stuck # as a rank is that waits for a dead one
wait_until 60 has_lines "pids-$job" 2
kill -KILL "$(tail -n 1 "pids-$job")"
expect FAILED 0 "a dead rank ends the job, which is not requeued"

submit "$scratch/stand-in" "${two_ranks[@]}"
wait_until 60 has_lines "pids-$job" 2
scancel "$job"
expect CANCELLED 0 "a cancelled job stays cancelled"

submit "$scratch/stand-in" --time=30 "$here/single_node.sbatch"
expect COMPLETED 1 "a single-node job near its time limit is signalled and requeued"

submit "$scratch/stand-in" --nodes=1 "${two_ranks[@]}"
wait_until 60 has_lines "pids-$job" 1
requeue_on 2
expect COMPLETED 1 "a job on one node is requeued on two"
(($(wc -l <"pids-$job") == 3)) || fail "the job that grew to two nodes did not start a rank on each"

# The real trainer. Its two starts are 26 hours of time zone apart, so they never see the same date.
mkdir two-days
cat >two-days/cero-train <<TWO_DAYS
#!/usr/bin/env bash
if [[ -z \${SLURM_RESTART_COUNT:-} ]]; then export TZ=WEST+12; else export TZ=EAST-14; fi
date '+Today is %F'
PATH=${venv@Q}/bin:\$PATH exec cero-train "\$@"
TWO_DAYS
chmod +x two-days/cero-train

# The tiny model, with a chat template that asks for today's date, as Llama 3.2's does.
"$venv/bin/python" - <<'PYTHON'
import shutil
from pathlib import Path

from cero.models.builtin import TINY, builtin_folder

template = Path(shutil.copytree(builtin_folder(TINY), "dated"), "chat_template.jinja")
template.write_text('{{ strftime_now("%d %b %Y") }} ' + template.read_text())
PYTHON

run="$scratch/it's a \$run; *"
training=(--config tiny.yaml "model.path=$scratch/dated" "output_dir=$run")
submit "$scratch/two-days" "${two_ranks[@]}" "${training[@]}"
wait_until 600 has_lines "$run/metrics.jsonl" 2
requeue_on 1
expect COMPLETED 1 "tiny.yaml begins on two nodes, is requeued on one on another day, and finishes"

"$venv/bin/python" - "$run" "slurm-$job.out" <<'PYTHON'
import json, re, sys
from pathlib import Path

import pyarrow.parquet as pq
from tokenizers import Tokenizer

from cero.runs.folder import STORED_PROMPTS

run, log = Path(sys.argv[1]), Path(sys.argv[2]).read_text()
summary = json.loads((run / "summary.json").read_text())
steps = [json.loads(line)["step"] for line in (run / "metrics.jsonl").read_text().splitlines()]
saved, resumed = (re.findall(rf"{word} at step (\d+)", log) for word in ("saved", "Resuming"))
assert len(saved) == 1 and saved == resumed and 0 < int(saved[0]) < summary["steps"], log
assert "the number of ranks was 2 and is now 1" in log, log
assert json.loads((run / "run.json").read_text())["facts"]["ranks"] == 1
assert steps == list(range(1, summary["steps"] + 1)), steps
assert summary["rollouts_used"] == summary["budget"], summary
assert list((run / "final").glob("*.safetensors"))

days = re.findall(r"^Today is (.+)", log, re.MULTILINE)
assert len(days) == 3 and days[-1] not in days[:2], log
tokenizer = Tokenizer.from_file("dated/tokenizer.json")
prompts = tokenizer.decode_batch(pq.read_table(run / STORED_PROMPTS)["token_ids"].to_pylist())
assert prompts and all(re.match(r"\d\d [A-Z][a-z]{2} \d{4} What is ", prompt) for prompt in prompts), prompts
print(f"ok: it began on {days[0]} and resumed on {days[-1]}, with dated prompts such as {prompts[0]!r}")
print(f"ok: 1 rank took over from 2 at step {saved[0]}, and metrics.jsonl has each of {len(steps)} steps once")
PYTHON
