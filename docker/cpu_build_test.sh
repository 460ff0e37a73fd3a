#!/usr/bin/env bash
# Builds docker/Dockerfile with the CPU extra on a Debian base made here. Inside, it dry-runs every shipped
# config and trains tiny.yaml.
# It needs root, but no Docker engine and no image registry. The mirror (or DEBIAN_MIRROR), the
# certificates, PIP_INDEX_URL and PIP_FIND_LINKS are the host's.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
PATH=$PATH:/usr/sbin

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

for tool in buildah debootstrap; do
    command -v "$tool" >/dev/null || fail "there is no $tool. On Debian: apt-get install buildah debootstrap"
done
((EUID == 0)) || fail "debootstrap needs root. Run this with sudo."
# shellcheck disable=SC2016 # $(REPO_URI) is apt's own syntax
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
[[ -n $mirror ]] || fail "apt knows no Debian mirror. Run apt-get update, or set DEBIAN_MIRROR."

scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
chmod 755 "$scratch" # the image's user must reach its own root folder
export BUILDAH_ISOLATION=chroot TMPDIR=$scratch
buildah() { command buildah --root "$scratch/images" --runroot "$scratch/state" --storage-driver vfs "$@"; }

echo "Making the base image"
base=$(buildah from scratch)
root=$(buildah mount "$base")
debootstrap --variant=minbase bookworm "$root" "$mirror" >"$scratch/log" || fail "$(tail "$scratch/log")"
cp "${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}" "$root/etc/host-certificates.crt"
buildah config --env PATH=/usr/sbin:/usr/bin --env SSL_CERT_FILE=/etc/host-certificates.crt \
    --env PIP_CERT=/etc/host-certificates.crt --env "PIP_FIND_LINKS=${PIP_FIND_LINKS:-}" \
    --env "PIP_INDEX_URL=${PIP_INDEX_URL:-}" "$base"
buildah commit --quiet --rm "$base" cero-base >/dev/null

echo "Building the Dockerfile"
wheels=()
for links in ${PIP_FIND_LINKS:-}; do
    [[ ! -d $links ]] || wheels+=(--volume "$links:$links:ro")
done
# vfs copies the whole image for each layer that it keeps, so it keeps none.
buildah build --pull-never --layers=false "${wheels[@]}" --build-arg BASE_IMAGE=localhost/cero-base \
    --build-arg DEVICE=cpu --file "$checkout/docker/Dockerfile" --tag cero "$checkout" \
    >"$scratch/log" 2>&1 || fail "$(tail -n 40 "$scratch/log")"

container=$(buildah from --pull-never localhost/cero)
echo "Dry-running the shipped configs inside the image"
buildah run --env HF_HUB_OFFLINE=1 "$container" -- python - <"$checkout/docker/check_configs.py" ||
    fail "a shipped config cannot start in the image"

echo "Training inside the image"
# `buildah run` takes the image's user, folder and variables, but not its entry point.
entry_point=$(buildah inspect --format '{{range .OCIv1.Config.Entrypoint}}{{.}}{{end}}' "$container")
[[ $entry_point == cero-train ]] || fail "the entry point is '$entry_point'"
buildah run --env HF_HUB_OFFLINE=1 "$container" -- "$entry_point" --config tiny.yaml \
    tensorboard.enabled=true mlflow.experiment=image

run=$(buildah mount "$container")/work/runs/tiny
[[ -s $run/final/model.safetensors ]] || fail "the run left no model"
grep -q '"rollout_engine": "vllm"' "$run/summary.json" || fail "the run did not use vLLM"
[[ -s $run/final/README.md ]] || fail "the model has no card"
grep -rq reward_mean "$run/tensorboard" || fail "the run logged nothing for TensorBoard"
[[ -n $(find "$run/mlflow" -name reward_mean) ]] || fail "the run logged nothing for MLflow"
owner=$(stat --format=%u "$run/summary.json")
((owner != 0)) || fail "the run was root's"
echo "ok: the image built, its configs start, and tiny.yaml trained in it on vLLM as user $owner"
