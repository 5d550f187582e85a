# From the repository's root:
#   docker build -f deploy/Dockerfile -t burn-static .
#   docker run -p 127.0.0.1:8080:8080 -v "$PWD/model:/mnt/models" burn-static

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/bin/burn-static /usr/local/bin/
USER 65532:65532
# This user has no home for the downloads of a hub model.
ENV HF_HOME=/tmp/huggingface
EXPOSE 8080
ENTRYPOINT ["burn-static", "serve", "--host", "0.0.0.0", "--port", "8080"]
CMD ["--model", "/mnt/models"]
