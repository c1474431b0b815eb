# cordon with Python, Node and Bash. docs/containers.md has the options that it must be run with.
#
#   docker build -f Containerfile -t cordon .
#
# To use target/release/cordon as it is, if it was built for a C library no newer than the base image's:
#
#   docker build -f Containerfile -t cordon --build-arg BINARY=prebuilt .

ARG RUST_IMAGE=docker.io/library/rust:1-bookworm
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim
# The stage that gives the binary: source or prebuilt.
ARG BINARY=source

FROM ${RUST_IMAGE} AS source
WORKDIR /src
COPY . .
RUN cargo build --locked --release && cp target/release/cordon /cordon

FROM scratch AS prebuilt
COPY target/release/cordon /cordon

FROM ${BINARY} AS binary

FROM ${BASE_IMAGE}
# What jobs can use. The rest is for cordon: e2fsprogs for disks, curl for the health check, mount for cordon-remount.
ARG PACKAGES="nodejs python3 python3-jinja2 python3-matplotlib python3-numpy python3-pandas python3-pip \
python3-pytest python3-requests python3-sympy"
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates curl e2fsprogs mount ${PACKAGES} \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --user-group --home-dir /var/lib/cordon --shell /usr/sbin/nologin cordon \
    && install -d -m 0700 /var/lib/cordon \
    && install -d /var/lib/cordon-packages /run/cordon
COPY --from=binary /cordon /usr/bin/cordon
COPY packaging/container/remount /usr/sbin/cordon-remount
COPY packaging/container/cordon.toml /etc/cordon/cordon.toml

# The generated key, the store and the audit log; then added packages and environments.
VOLUME ["/var/lib/cordon", "/var/lib/cordon-packages"]
EXPOSE 8700
# Over the Unix socket, so that it holds whatever the port is, and with TLS.
HEALTHCHECK --interval=30s --timeout=5s --start-period=60s \
    CMD ["curl", "--fail", "--silent", "--unix-socket", "/run/cordon/cordon.sock", "http://localhost/readyz"]

# The supervisor starts as root, to give each cell an id of its own. The gateway, which reads requests, runs as `cordon`.
# The supervisor is PID 1: it reaps orphans, and on SIGTERM lets running jobs finish. Do not put an init before it.
ENTRYPOINT ["cordon"]
CMD ["serve", "--config", "/etc/cordon/cordon.toml"]
