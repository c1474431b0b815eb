# Puts cordon in the place of Dify's `sandbox` service. It needs Docker Engine 28 or later, on cgroup v2.
#
# 1. Build the image: docker build -f Containerfile -t cordon .
# 2. Copy this file into Dify's docker/ folder as docker-compose.override.yaml, and
#    packaging/container/seccomp.json as cordon-seccomp.json.
# 3. In .env, set SANDBOX_API_KEY and CODE_EXECUTION_API_KEY to one new value: `openssl rand -hex 32`.
#    Dify's example key is public, and here it would be an admin's.
# 4. docker compose up -d
#
# docs/containers.md explains each privilege, and how to give code nodes a network.
services:
  sandbox:
    image: cordon
    # Never a stranger's image of that name.
    pull_policy: never
    restart: always
    environment:
      CORDON_API_KEY: ${SANDBOX_API_KEY:?set it in .env, to the same value as CODE_EXECUTION_API_KEY}
      CORDON_SERVER__LISTEN: 0.0.0.0:${SANDBOX_PORT:-8194}
      # Dify's setting is in seconds.
      CORDON_JOB_DEFAULTS__TIMEOUT_MS: ${SANDBOX_WORKER_TIMEOUT:-15}000
      # For pip and npm under `cordon packages add`. Jobs do not use this proxy.
      HTTP_PROXY: ${SANDBOX_HTTP_PROXY:-http://ssrf_proxy:3128}
      HTTPS_PROXY: ${SANDBOX_HTTPS_PROXY:-http://ssrf_proxy:3128}
    volumes:
      - cordon_state:/var/lib/cordon
      - cordon_packages:/var/lib/cordon-packages
    read_only: true
    tmpfs:
      - /run/cordon
      - /tmp
    # All six are among Docker's defaults.
    cap_drop: [ALL]
    cap_add:
      - CHOWN # gives the state folder to the gateway's user
      - DAC_OVERRIDE # opens that folder afterwards
      - KILL # ends the gateway, which has another id
      - SETGID # gives cells and the gateway their groups
      - SETPCAP # empties the gateway's bounding set
      - SETUID # gives cells and the gateway their users
    security_opt:
      - no-new-privileges:true
      # Docker's own profile refuses the namespaces and mounts that a cell is made of.
      - seccomp=./cordon-seccomp.json
      # A cell may mount its own /proc only if the container's has nothing mounted over it.
      - systempaths=unconfined
      # Each job gets a cgroup beneath the container's.
      - writable-cgroups=true
      # docker-default denies every mount. On Ubuntu 24.04 and later, see docs/containers.md.
      - apparmor=unconfined
    # So that the writable cgroup is the container's alone.
    cgroup: private
    # cordon must be alone in that cgroup as it starts. It reaps orphans itself.
    init: false
    # A cell for every 20.
    ulimits:
      nofile: 65536
    # 15s above server.stop_grace, which running jobs get to finish.
    stop_grace_period: 35s
    healthcheck:
      test: [CMD, curl, --fail, --silent, --unix-socket, /run/cordon/cordon.sock, "http://localhost/readyz"]
    networks:
      - ssrf_proxy_network

networks:
  # As Dify defines it: with no route to the outside.
  ssrf_proxy_network:
    driver: bridge
    internal: true

volumes:
  cordon_state:
  cordon_packages:
