#!/usr/bin/env bash
# Trains on several nodes, with one task a GPU. The arguments are cero-train's.
#
#   sbatch [--nodes=4] scripts/slurm/multi_node.sbatch --config qwen2_5_math_7b.yaml [KEY=VALUE ...]
#
#SBATCH --job-name=cero
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-gpu=64G
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@1800
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Slurm runs a copy of this file, so $0 does not lead to the checkout.
# shellcheck source=scripts/slurm/job.sh
source "${CERO_CHECKOUT:-.}/scripts/slurm/job.sh" || {
    echo "Submit from CERO's checkout, or set CERO_CHECKOUT to it." >&2
    exit 2
}

gpus=${SLURM_GPUS_PER_NODE:-0}
gpus=${gpus##*:} # it may start with a type, as in h100:8
((gpus == 0 || gpus == SLURM_NTASKS_PER_NODE)) ||
    refuse "each node has $gpus GPUs and $SLURM_NTASKS_PER_NODE tasks. Pass --ntasks-per-node=$gpus to sbatch."

# A job that was resized in the queue still has the task count of its submission. srun then counts by itself.
if ((${SLURM_RESTART_COUNT:-0} > 0)); then
    nodes_filled=$(((${SLURM_NTASKS:-1} - 1) / SLURM_NTASKS_PER_NODE + 1))
    ((nodes_filled == SLURM_JOB_NUM_NODES)) || unset SLURM_NTASKS SLURM_NPROCS
fi

# Looked up here because a container has no scontrol, and a node's Slurm name need not be in DNS.
nodes=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
MASTER_ADDR=$(scontrol show node "${nodes%%$'\n'*}" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
export MASTER_ADDR
run_job "$@"
