# CUDA=12 or 13 gives an image that uses a GPU under `--gpus all`, and the CPU without it.
# CUDA=none gives a small one for the CPU alone. The driver comes from the NVIDIA container runtime.
ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS build
# The compiler stays in this stage, and a pinned version would leave Debian's archive.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/gcg-gpu
ARG CUDA=12
ARG EXTRAS=plot,excel,parquet,hdf5
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY gcg_gpu gcg_gpu
RUN case "${CUDA}" in \
        12 | 13) extras="${EXTRAS:+${EXTRAS},}cuda${CUDA}" ;; \
        none) extras="${EXTRAS}" ;; \
        *) echo "CUDA must be 12, 13 or none" >&2; exit 1 ;; \
    esac \
    && /opt/gcg-gpu/bin/pip install --no-cache-dir ".${extras:+[${extras}]}" \
    && /opt/gcg-gpu/bin/python -I -c "import gcg_gpu._backend.face_loop._compiled, gcg_gpu._backend.host_kernels._compiled"

FROM ${BASE}
COPY --from=build /opt/gcg-gpu /opt/gcg-gpu
COPY examples/data /opt/examples/data
# Caches go to /dev/shm, which any user can write to even when the root is read-only. Compiled CUDA kernels go to
# /cache if that can be written, so a folder mounted there keeps them.
ENV PATH=/opt/gcg-gpu/bin:${PATH} \
    TMPDIR=/dev/shm \
    CUPY_CACHE_DIR=/cache \
    MPLCONFIGDIR=/dev/shm/matplotlib \
    XDG_CACHE_HOME=/dev/shm/cache \
    PYTHONDONTWRITEBYTECODE=1 \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN useradd --uid 10001 --no-create-home gcg \
    && install --directory --owner gcg /data \
    && install --directory --mode 1777 /cache
USER 10001
WORKDIR /data
ENTRYPOINT ["gcg-gpu"]
CMD ["--help"]
