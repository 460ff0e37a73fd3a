#!/usr/bin/env bash
# Starts CERO's engine on vLLM's CUDA wheel, with no GPU. The first run installs that wheel, of several GB.
#
#   scripts/cuda_wheel_test.sh [VENV]
set -euo pipefail

cd "$(dirname "$0")/.."
venv=${1:-build/cuda}
[[ -x $venv/bin/vllm ]] || DEVICE=gpu scripts/install.sh "$venv"

# The wheel's kernels link against the driver. They are never called, so empty functions of those names do.
driver=$(mktemp -d)
trap 'rm -r "$driver"' EXIT
nm --dynamic --undefined-only "$venv"/lib/python*/site-packages/vllm/*.so |
    awk '$2 ~ /^cu[A-Z]/ { print "int " $2 "(void) { return 100; }" }' | sort -u |
    cc -shared -fPIC -x c -o "$driver/libcuda.so.1" -
LD_LIBRARY_PATH=$driver HF_HUB_OFFLINE=1 "$venv/bin/python" -m tests.simulated.cuda_wheel
