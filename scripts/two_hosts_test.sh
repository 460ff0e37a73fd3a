#!/usr/bin/env bash
# Trains on two network namespaces whose host names resolve to loopback, as on many clusters. It needs root.
#
#   scripts/two_hosts_test.sh VENV
set -euo pipefail

venv=$(cd "${1:?usage: two_hosts_test.sh VENV}" && pwd)
PATH=$PATH:/usr/sbin
# Both hosts lie inside a namespace that reaches nothing else.
[[ ${2:-} == --isolated ]] || exec unshare --net --mount "$0" "$venv" --isolated
mount -t tmpfs tmpfs /run
scratch=$(mktemp -d)
ip link add wire0 type veth peer name wire1

# host RANK ADDRESS_OF_THE_FIRST: as Debian sets a machine up, with its own name at 127.0.1.1.
host() {
    ip netns add "host$1"
    ip link set "wire$1" netns "host$1"
    ip -n "host$1" address add "10.0.0.$(($1 + 1))/24" dev "wire$1"
    ip -n "host$1" link set "wire$1" up
    ip -n "host$1" link set lo up
    printf '127.0.0.1 localhost\n127.0.1.1 host%s\n%s host0\n' "$1" "$2" >"$scratch/hosts$1"
    # shellcheck disable=SC2016 # the inner shell expands these
    RANK=$1 timeout --signal=KILL 300 ip netns exec "host$1" unshare --uts --mount \
        sh -c 'hostname "host$RANK" && mount --bind "$0" /etc/hosts && exec "$@"' "$scratch/hosts$1" \
        "$venv/bin/cero-train" --config tiny.yaml "output_dir=$scratch/run" trainer.max_steps=2 &
}

# A host whose partner has failed would wait for it. Each `timeout` leads a process group.
end_hosts() {
    for job in $(jobs -pr); do kill -KILL -- "-$job"; done
}

unset GLOO_SOCKET_IFNAME VLLM_HOST_IP
export WORLD_SIZE=2 LOCAL_WORLD_SIZE=1 LOCAL_RANK=0 MASTER_ADDR=host0 MASTER_PORT=29500
export CUDA_VISIBLE_DEVICES='' OMP_NUM_THREADS=1 HF_HUB_OFFLINE=1
host 0 127.0.1.1
host 1 10.0.0.1
trap end_hosts EXIT
wait -n
wait -n
[[ $(wc -l <"$scratch/run/metrics.jsonl") == 2 ]]
rm -r "$scratch"
echo "ok: two hosts whose names resolve to loopback trained together"
