#!/usr/bin/env bash
# Runs the doctor and the tests that train the tiny model under three other seeds, and on torch's plainest kernels.
#
#   scripts/seed_test.sh VENV [PYTEST ARGUMENTS]
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
bin=$(cd "${1:?usage: seed_test.sh VENV [PYTEST ARGUMENTS]}/bin" && pwd)
shift
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r "$root"/{cero,configs,examples,scripts,benchmarks,tests,docs,README.md,pyproject.toml} "$copy"
cd "$copy"
export PYTHONPATH=$copy

failed=0
for variant in ${VARIANTS:-1 2 3 plain}; do
    echo "== $variant"
    cp "$root/configs/tiny.yaml" configs/
    settings=()
    if [[ $variant == plain ]]; then settings=(ATEN_CPU_CAPABILITY=default); else echo "seed: $variant" >>configs/tiny.yaml; fi
    env "${settings[@]}" "$bin/cero" doctor --nproc=1 || failed=1
    env "${settings[@]}" "$bin/pytest" -q -m learning "$@" || failed=1
done
exit $failed
