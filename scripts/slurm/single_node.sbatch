#!/usr/bin/env bash
# Trains on one node. The arguments are cero-train's, which starts one rank a GPU.
#
#   sbatch [--gpus-per-node=8] scripts/slurm/single_node.sbatch --config qwen3_4b.yaml [KEY=VALUE ...]
#
#SBATCH --job-name=cero
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=32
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

((${SLURM_NTASKS:-${SLURM_JOB_NUM_NODES:-1}} == 1)) || refuse "this script runs one task on one node. Use multi_node.sbatch for more."
run_job "$@"
