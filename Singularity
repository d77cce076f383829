Bootstrap: docker
From: python:3.11-slim-bookworm

%files
    bids_mcm /source/bids_mcm
    container /source/container
    pyproject.toml /source/pyproject.toml
    README.md /source/README.md
    LICENSE /source/LICENSE

%post
    sh /source/container/install.sh
    rm -r /source

%environment
    # The host's home and variables reach a container unless they are overridden.
    export PYTHONPATH= PYTHONHOME=
    export HOME=/nonexistent PYTHONNOUSERSITE=1 LC_ALL=C.UTF-8
    export PATH=/opt/bids_mcm/bin:/usr/local/bin:/usr/bin:/bin
    export BIDS_MCM_KERNELS=/opt/bids_mcm/kernels
    export TEMPLATEFLOW_HOME=/opt/bids_mcm/templateflow
    export BIDS_MCM_ATLASES=/opt/bids_mcm/atlases

%runscript
    # Unset in the environment section, these would be restored from the host.
    unset PYBIDS_CONFIG XDG_CACHE_HOME NUMBA_CACHE_DIR NUMBA_CPU_NAME NUMBA_CPU_FEATURES NUMBA_DISABLE_JIT
    exec bids_mcm "$@"

%labels
    org.opencontainers.image.title bids_mcm
    org.opencontainers.image.licenses BSD-3-Clause AND CC-BY-SA-4.0

%help
    apptainer run bids_mcm.sif BIDS_DIR OUTPUT_DIR participant
    Give --help for all options.
