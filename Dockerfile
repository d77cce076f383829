# Any Debian-like image with Python 3.11 and its venv module will do.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# Behind a proxy with a private certificate: where that file is mounted.
ARG PIP_CERT
COPY . /source
RUN sh /source/container/install.sh

FROM ${BASE}
ARG VERSION=unknown
ARG REVISION=unknown
LABEL org.opencontainers.image.title="bids_mcm" \
      org.opencontainers.image.description="Counts and orients the fibre bundles in each voxel of diffusion MRI" \
      org.opencontainers.image.licenses="BSD-3-Clause AND CC-BY-SA-4.0" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
COPY --from=build /opt/bids_mcm /opt/bids_mcm
ENV PATH=/opt/bids_mcm/bin:/usr/local/bin:/usr/bin:/bin \
    BIDS_MCM_KERNELS=/opt/bids_mcm/kernels \
    TEMPLATEFLOW_HOME=/opt/bids_mcm/templateflow \
    BIDS_MCM_ATLASES=/opt/bids_mcm/atlases \
    PYTHONNOUSERSITE=1 \
    LC_ALL=C.UTF-8
ENTRYPOINT ["bids_mcm"]
