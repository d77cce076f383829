#!/bin/sh
# Builds /opt/bids_mcm from a checkout, for both the Dockerfile and the Singularity file.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
prefix=/opt/bids_mcm
umask 022

python3 -m venv "$prefix"
"$prefix/bin/pip" install --no-cache-dir --requirement "$source/container/requirements.txt"
"$prefix/bin/pip" install --no-cache-dir --no-deps "$source"
"$prefix/bin/pip" check

if [ -d "$source/container/templateflow" ]; then
    cp -RL "$source/container/templateflow" "$prefix/templateflow"
fi
TEMPLATEFLOW_HOME="$prefix/templateflow" "$prefix/bin/python" -I -m bids_mcm.io.templates MNI152NLin2009cAsym

if [ -d "$source/container/atlases" ]; then
    cp -RL "$source/container/atlases" "$prefix/atlases"
fi
BIDS_MCM_ATLASES="$prefix/atlases" "$prefix/bin/python" -I -m bids_mcm.io.bundles
cp "$source/container/ATLAS_LICENSE" "$prefix/atlases/LICENSE"

NUMBA_CACHE_DIR="$prefix/kernels" "$prefix/bin/python" -I "$source/container/compile_kernels.py"

# -I keeps the caller's PYTHONPATH, user packages and working folder out.
printf '#!/bin/sh\nexec %s/bin/python -I -m bids_mcm "$@"\n' "$prefix" > "$prefix/bin/bids_mcm"
find "$prefix" -type d -name tests -path '*/site-packages/*' \( -path '*/scipy/*' -o -path '*/pandas/*' -o -path '*/numba/*' \) -prune -exec rm -r {} +
chmod -R a+rX "$prefix"
