#!/usr/bin/env bash
# Submits one single-node job for each of the paper's models with each allocator.
#
#   scripts/slurm/submit_grid.sh [--print] [KEY=VALUE ...]
#
# --print shows the commands and submits nothing. MODELS and ALLOCATORS narrow the grid, and each run
# goes to RUNS/MODEL/ALLOCATOR. sbatch itself reads SBATCH_PARTITION, SBATCH_ACCOUNT and SBATCH_TIMELIMIT.
# cero_learned, and cero_replay, which is cero_learned with reuse, are not among the paper's arms. They run when
# ALLOCATORS names them.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/../.." && pwd)
# shellcheck source=scripts/slurm/job.sh
source "$checkout/scripts/slurm/job.sh"

declare -A gpus_of=([r1_distill_1_5b]=4 [qwen3_4b]=4 [qwen3_4b_instruct]=4 [qwen2_5_math_7b]=8)
papers_allocators="uniform dapo knapsack cero_printed cero_rounds cero"
all_allocators="$papers_allocators cero_learned cero_replay"
# What qwen3_4b_learned.yaml and qwen3_4b_replay.yaml set.
learned_settings=(allocator.learned.pooling=mean allocator.learned.depth=0.75 loss.posterior_scale=0.25)
replay_settings=(allocator.name=cero_learned "${learned_settings[@]}" allocator.learned.hardness=2 reuse.updates=4)
read -ra models <<<"${MODELS:-r1_distill_1_5b qwen3_4b qwen3_4b_instruct qwen2_5_math_7b}"
read -ra allocators <<<"${ALLOCATORS:-$papers_allocators}"

print=false overrides=()
for argument; do
    case $argument in
    --print) print=true ;;
    output_dir=*) refuse "each run needs its own output_dir. Set RUNS to the folder that holds them." ;;
    allocator.name=*) refuse "the grid sets allocator.name. Set ALLOCATORS to choose among them." ;;
    [a-z]*=*) overrides+=("$argument") ;;
    *) refuse "unknown argument ${argument@Q}. Usage: submit_grid.sh [--print] [KEY=VALUE ...]" ;;
    esac
done
for model in "${models[@]}"; do
    [[ -n ${gpus_of[$model]:-} ]] || refuse "MODELS has ${model@Q}. Choose from: ${!gpus_of[*]}."
done
for allocator in "${allocators[@]}"; do
    [[ " $all_allocators " == *" $allocator "* ]] ||
        refuse "ALLOCATORS has ${allocator@Q}. Choose from: $all_allocators."
done
$print || command -v sbatch >/dev/null || refuse "there is no sbatch here. Use a login node, or --print."

for model in "${models[@]}"; do
    for allocator in "${allocators[@]}"; do
        config=$model.yaml
        [[ $allocator != cero_printed ]] || config=printed/$config
        rule=("allocator.name=$allocator")
        [[ $allocator != cero_learned ]] || rule+=("${learned_settings[@]}")
        [[ $allocator != cero_replay ]] || rule=("${replay_settings[@]}")
        command=(
            env "CERO_CHECKOUT=$checkout" sbatch "--job-name=$model-$allocator"
            "--gpus-per-node=${gpus_of[$model]}" "--cpus-per-task=$((8 * ${gpus_of[$model]}))"
            "$checkout/scripts/slurm/single_node.sbatch" --config "$config" "${rule[@]}"
            "output_dir=${RUNS:-runs/grid}/$model/$allocator" "${overrides[@]}"
        )
        if $print; then
            printf -v line '%q ' "${command[@]}"
            echo "${line% }"
        else
            "${command[@]}"
        fi
    done
done
