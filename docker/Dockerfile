# From the checkout: docker build --file docker/Dockerfile --tag cero .
#
# torch 2.13.0 and vLLM 0.32.0 are built for CUDA 13.0. The base is "devel" because vLLM's FlashInfer
# compiles kernels with nvcc at run time. Any Debian or Ubuntu with Python 3.11 or later can stand in.
ARG BASE_IMAGE=nvidia/cuda:13.0.2-devel-ubuntu24.04
FROM ${BASE_IMAGE}

# Triton builds its launchers at run time, with a C compiler and Python's headers. NCCL reaches InfiniBand
# through ibverbs. The archive drops old versions, so the base image's release is these packages' only pin.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates g++ ibverbs-providers libnuma1 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

# gpu or cpu: the build of vLLM.
ARG DEVICE=gpu
COPY . /opt/cero/source
RUN DEVICE="${DEVICE}" UV_NO_CACHE=1 PIP_NO_CACHE_DIR=1 UV_CONSTRAINT=/opt/cero/source/docker/constraints.txt \
    /opt/cero/source/scripts/install.sh /opt/cero/venv tools,tensorboard,mlflow file:///opt/cero/source

# Give your own id, so that the container can write in your folders. Ubuntu's own user holds 1000.
ARG USER_ID=1000
RUN if getent passwd ubuntu; then userdel ubuntu; fi \
    && useradd --no-log-init --create-home --uid "${USER_ID}" cero \
    && install --directory --owner=cero /work /home/cero/.cache
ENV PATH=/opt/cero/venv/bin:${PATH} PYTHONUNBUFFERED=1
USER ${USER_ID}
WORKDIR /work

# With no shell in between, the SIGTERM of `docker stop` reaches the trainer, which saves.
ENTRYPOINT ["cero-train"]
CMD ["--help"]
