# shellcheck shell=bash
# A real two-node Slurm in one folder. Its nodes claim more than this machine has, and their GPUs are
# empty files, so that the shipped #SBATCH lines are scheduled as they stand.

daemons=()

# wait_until SECONDS COMMAND...
wait_until() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || { echo "FAILED: gave up waiting for: $*" >&2 && return 1; }
        sleep 0.2
    done
}

nodes_are_idle() { [[ $(sinfo --noheader --states=idle --format=%D 2>/dev/null) == 2 ]]; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }

start_cluster() {
    local folder=$1 node
    mkdir "$folder"/{state,n1,n2}
    touch "$folder"/gpu{0..7}
    export SLURM_CONF=$folder/slurm.conf
    echo "Name=gpu File=$folder/gpu[0-7] Flags=no_gpu_env" >"$folder/gres.conf"
    # cred_expire is also how long a requeued job waits.
    cat >"$SLURM_CONF" <<CONF
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
KillWait=5
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=DEFAULT CPUs=64 RealMemory=600000 Gres=gpu:8
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=6821
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=6822
PartitionName=all Nodes=n1,n2 Default=YES
CONF
    mungekey --create --keyfile="$folder/munge.key"
    munged --foreground --socket="$folder/munge.socket" --key-file="$folder/munge.key" \
        --pid-file="$folder/munge.pid" --seed-file="$folder/munge.seed" &>"$folder/munged.log" &
    daemons+=($!)
    wait_until 10 test -S "$folder/munge.socket"
    slurmctld -D &>"$folder/slurmctld.log" &
    daemons+=($!)
    for node in n1 n2; do
        slurmd -D -N "$node" &>"$folder/$node.log" &
        daemons+=($!)
    done
    wait_until 60 nodes_are_idle
}

stop_cluster() {
    ((${#daemons[@]})) || return 0
    if ! queue_is_empty; then
        scancel --partition=all
        wait_until 60 queue_is_empty || true # the daemons must end either way
    fi
    kill "${daemons[@]}" || true
    wait "${daemons[@]}" || true
}
