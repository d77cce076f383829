#!/bin/bash
# Builds the Dockerfile with buildah on a base from mmdebstrap, and runs it as another user. Then does the same with the
# Singularity file's commands. Needs root. With BIDS_MCM_TEST_DATA it takes its template and a real head from there.
# With BIDS_MCM_ATLASES it takes the tract atlas from there.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
storage=(--storage-driver vfs --root "$work/storage" --runroot "$work/run")
buildah() { command buildah "${storage[@]}" "$@"; }

mkdir "$work/source"
cp -r bids_mcm container pyproject.toml README.md LICENSE Dockerfile .dockerignore "$work/source"
data=${BIDS_MCM_TEST_DATA:-}
[ -z "$data" ] || cp -r "$data/templateflow" "$work/source/container/"
[ -z "${BIDS_MCM_ATLASES:-}" ] || cp -r "$BIDS_MCM_ATLASES" "$work/source/container/atlases"
mounts=() arguments=() variables=()
if [ -n "${PIP_CERT:-}" ]; then
    mounts=(-v "$PIP_CERT:/run/pip.crt:ro") arguments=(--build-arg PIP_CERT=/run/pip.crt) variables=(-e PIP_CERT=/run/pip.crt)
fi

mmdebstrap --quiet --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$work/base.tar"
container=$(buildah from scratch)
buildah add --quiet "$container" "$work/base.tar" /
buildah commit --quiet --rm "$container" localhost/base

# The user owns no file of the image and has no home, so only /tmp and /out can be written. Nor is there a network.
as_user() { unshare --net buildah "${storage[@]}" run --isolation chroot --user 4321:4321 -v "$work/out:/out" "$@"; }
new_output() { rm -rf "$work/out" && mkdir -m 777 "$work/out"; }
fail_if_compiling() { tee "$work/log" && ! grep -q 'Compiling kernels' "$work/log"; }

echo "== Dockerfile"
buildah bud --quiet --isolation chroot --pull-never --format docker --build-arg BASE=localhost/base \
    "${arguments[@]}" "${mounts[@]}" -t localhost/app "$work/source"
buildah images localhost/app
container=$(buildah from --pull-never localhost/app)
new_output
as_user "$container" -- python -m bids_mcm.demo /out/demo 2>&1 | fail_if_compiling
echo "== Cold start: one run of the demo"
time as_user -v "$work/out/demo/bids:/data:ro" "$container" -- \
    bids_mcm /data /out/one participant --participant-label 02 --skip-bids-validation
for level in ${data:+participant group}; do
    as_user -v "$data/heads:/data:ro" "$container" -- bids_mcm /data /out/head "$level" --participant-label 04 \
        --output-spaces MNI152NLin2009cAsym --bootstrap 10 --tracts hcp1065 2>&1 | fail_if_compiling
done
[ -z "$data" ] || grep -m 1 ArcuateFasciculusL "$work"/out/head/sub-04/dwi/*_tracts.tsv "$work"/out/head/group/*_tracts.tsv
buildah rm "$container"
buildah rmi localhost/app

echo "== Singularity"
section() { awk -v name="%$1" '/^%/ { inside = $1 == name; next } inside' Singularity; }
container=$(buildah from --pull-never localhost/base)
section files | while read -r from to; do
    [ -z "$from" ] || buildah copy --quiet "$container" "$work/source/$from" "$to"
done
buildah run --isolation chroot "${mounts[@]}" "${variables[@]}" "$container" -- sh -ec "$(section post)"
new_output
mkdir "$work/out/host"
echo 'raise SystemExit("The PYTHONPATH of the host leaked in.")' > "$work/out/host/numpy.py"
from_host=(-e PYTHONPATH=/out/host -e HOME=/out/host)
as_user "${from_host[@]}" "$container" -- sh -ec "$(section environment)
python -m bids_mcm.demo /out/demo" 2>&1 | fail_if_compiling
as_user "${from_host[@]}" -e NUMBA_CPU_NAME=skylake-avx512 "$container" -- sh -ec "$(section environment)
$(section runscript)" runscript /out/demo/bids /out/one participant --participant-label 02 2>&1 | fail_if_compiling
echo "Both work."
