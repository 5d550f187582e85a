# From the repository's root:
#   docker build -f deploy/Dockerfile -t burn-static .
#   docker run -p 127.0.0.1:8080:8080 -v "$PWD/model:/mnt/models" burn-static
#
# For an NVIDIA card, with a driver for CUDA 13 and NVIDIA's Container Toolkit:
#   docker build -f deploy/Dockerfile --build-arg BACKEND=cuda -t burn-static:cuda .
#   docker run --gpus all -p 127.0.0.1:8080:8080 -v "$PWD/model:/mnt/models" burn-static:cuda \
#       --model /mnt/models --device cuda --precision bf16

ARG BACKEND=flex

FROM rust:1.95-bookworm AS build
ARG BACKEND
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out --features "$BACKEND"

FROM debian:bookworm-slim AS base-flex
# Kernels are compiled at run time, with headers that the smaller `runtime` image lacks.
FROM nvidia/cuda:13.0.1-devel-ubuntu24.04 AS base-cuda

FROM base-$BACKEND
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/bin/burn-static /usr/local/bin/
USER 65532:65532
# This user has no home for the downloads of a hub model, or for compiled kernels.
ENV HF_HOME=/tmp/huggingface XDG_CACHE_HOME=/tmp/cache CUDA_CACHE_PATH=/tmp/cache/nvidia
EXPOSE 8080
ENTRYPOINT ["burn-static", "serve", "--host", "0.0.0.0", "--port", "8080"]
CMD ["--model", "/mnt/models"]
