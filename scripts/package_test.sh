#!/usr/bin/env bash
# Installs a wheel of this checkout, and then its last commit by git URL, each into a clean environment
# elsewhere. In each, tiny.yaml must train and qwen3_4b.yaml must be found by name.
#
#   scripts/package_test.sh VENV
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
venv=$(cd "${1:?usage: package_test.sh VENV}" && pwd)

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

[[ -x $venv/bin/uv ]] || fail "$venv has no uv to build with. Run make setup."
commit=$(git -C "$checkout" rev-parse HEAD) || fail "this needs git, and a clone of the repository."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

# check NAME SOURCE
check() (
    mkdir "$1"
    cd "$1"
    PYTHON=$venv/bin/python "$checkout/scripts/install.sh" "$PWD/venv" "" "$2"
    # An empty cache, so that this install has to build the tiny model itself.
    export XDG_CACHE_HOME=$PWD/cache HF_HOME=$PWD/cache/hub HF_HUB_OFFLINE=1

    package=$(venv/bin/python -c 'import cero; print(cero.__file__)')
    [[ $package == "$(pwd -P)"/venv/* ]] || fail "$1: cero is imported from $package"
    venv/bin/cero-train --config tiny.yaml
    [[ -s runs/tiny/final/model.safetensors ]] || fail "$1: the run left no model"
    grep -q '"rollout_engine": "vllm"' runs/tiny/summary.json || fail "$1: the run did not use vLLM"
    report=$(venv/bin/cero-train --config qwen3_4b.yaml --dry-run)
    [[ $report == *"Model: Qwen/Qwen3-4B"* ]] || fail "$1: the dry run of qwen3_4b.yaml said: $report"
    echo "ok: installed from the $1, tiny.yaml trains and qwen3_4b.yaml is found"
)

"$venv/bin/uv" build --quiet --wheel --system-certs --python "$venv/bin/python" \
    ${PIP_INDEX_URL:+--default-index "$PIP_INDEX_URL"} --out-dir dist "$checkout"
check wheel "$scratch"/dist/*.whl
url=$("$venv/bin/python" -c 'import pathlib, sys; print(pathlib.Path(sys.argv[1]).as_uri())' "$checkout")
check repository "git+$url@$commit"
