# shellcheck shell=bash
# What the two sbatch scripts share: run cero-train under srun, stop it in time, and requeue it.
# docs/guides/gpus.md lists the CERO_* variables.

refuse() {
    echo "cero: error: $*" >&2
    exit 2
}

# One srun task: run_task FLAGS COMMAND... It is sent to the nodes as text, so it must stand alone.
run_task() {
    local flags=$1 asked=false code=0 trainer
    shift
    trap : USR1 TERM # Slurm sends these to the trainer too. Stay until it has saved.
    "$@" &
    trainer=$!
    # A signal through srun would hit every process of the step, and end a kernel's compiler.
    # So the request comes as a file, and each task passes it to its own trainer.
    while kill -0 "$trainer" 2>/dev/null; do
        if ! $asked && [[ -e $flags/stop ]]; then
            kill -USR1 "$trainer"
            asked=true
        fi
        sleep 1
    done
    wait "$trainer" || code=$?
    # srun would take 75 for a dead rank, and kill the ones that are still closing their files.
    if ((code == 75)); then touch "$flags/saved"; else return "$code"; fi
}

# Fills `container` with the srun arguments that lead into CERO_IMAGE, and `trainer` with the command.
choose_trainer() {
    local folder folders mounts=
    container=() trainer=cero-train
    if [[ -z ${CERO_IMAGE:-} ]]; then
        [[ -z ${CERO_MOUNTS:-} ]] || refuse "CERO_MOUNTS is for a container. Set CERO_IMAGE too, or unset it."
        trainer=$(command -v cero-train) || trainer=${CERO_CHECKOUT:-.}/.venv/bin/cero-train
        [[ -x $trainer ]] || refuse "cero-train is not on PATH. Activate its environment, or set CERO_IMAGE."
        PATH=$(dirname "$trainer"):$PATH # vLLM's compilers look for ninja there
        return
    fi
    [[ $PWD != *[,:]* ]] || refuse "a container cannot mount $PWD. Submit from a path without ',' or ':'."
    IFS=, read -ra folders <<<"$PWD${CERO_MOUNTS:+,$CERO_MOUNTS}"
    for folder in "${folders[@]}"; do mounts+=${mounts:+,}$folder:$folder; done
    if [[ $CERO_IMAGE == *.sif ]]; then
        container=(apptainer exec --nv --bind "$mounts" --pwd "$PWD" "$CERO_IMAGE")
    else
        container=("--container-image=$CERO_IMAGE" "--container-mounts=$mounts" "--container-workdir=$PWD")
    fi
}

requeue() {
    local state
    state=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%T)
    # The trainer saves on scancel's SIGTERM as well, and scontrol would bring a cancelled job back.
    if [[ $state != RUNNING ]]; then
        echo "cero: saved. Slurm is ending this job ($state), so it does not requeue itself."
    elif ((${SLURM_RESTART_COUNT:-0} >= most_requeues)); then
        echo "cero: saved, but not requeued: CERO_MAX_REQUEUES is $most_requeues. Submit again to go on," \
            "with a --time well above the 30 minutes of --signal."
    else
        echo "cero: saved. Requeueing job $SLURM_JOB_ID."
        scontrol requeue "$SLURM_JOB_ID"
    fi
}

run_job() {
    local step code=0 most_requeues=${CERO_MAX_REQUEUES:-30}
    [[ $most_requeues =~ ^(0|[1-9][0-9]*)$ ]] || refuse "CERO_MAX_REQUEUES is '$most_requeues'. Give a number."
    choose_trainer
    flags=$(mktemp -d "$PWD/.cero-job-$SLURM_JOB_ID-XXXXXX")
    trap 'rm -rf "$flags"' EXIT
    trap 'touch "$flags/stop"' USR1
    trap : TERM

    # Some releases of srun do not inherit --cpus-per-task, and some sites export nothing by default.
    srun --kill-on-bad-exit=1 --export=ALL --cpus-per-task="$SLURM_CPUS_PER_TASK" "${container[@]}" \
        bash -c "$(declare -f run_task); run_task \"\$@\"" cero-task "$flags" "$trainer" "$@" &
    step=$!
    while kill -0 "$step" 2>/dev/null; do wait "$step" || true; done # a signal cuts a wait short
    wait "$step" || code=$?

    [[ $code == 0 && -e $flags/saved ]] || exit "$code"
    requeue
    exit 75
}
