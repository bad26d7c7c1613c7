# A server and twelve honest clients, and attackers on request. See docs/guides/compose.md.
#
#   docker compose up
#   STANDING=1 docker compose up --detach
#   ATTACK=sign-flip docker compose --profile attack up --scale attacker=4

x-container: &container
  image: ${FLEETLQR_IMAGE:-fleetlqr}
  pull_policy: never
  entrypoint: [compose-entrypoint]
  networks: [fleet]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# A bounded number of restarts, so that a fault which stays, such as a damaged journal, stops the
# container. Compose 1.29 cannot make this depend on STANDING.
x-restart: &restart on-failure:5

# Where a user's own attack or rule is found.
x-code: &code "${CODE:-.}:/code:ro"

x-client: &client
  <<: *container
  restart: *restart
  depends_on: {server: {condition: service_healthy}}
  # Only to confirm an attack that the scenario names by its file.
  environment: {SET: "${SET:-}"}
  secrets: [scenario]
  volumes: ["notice:/notice:ro", "client-state:/state", *code]

services:
  server:
    <<: *container
    build:
      context: .
      args: [BASE_IMAGE]
    command: [server]
    restart: *restart
    healthcheck:
      test:
        - CMD
        - python
        - -Ic
        - |
          import os
          os.setuid(10001)
          import grpc
          from grpc_health.v1 import health_pb2, health_pb2_grpc
          channel = grpc.insecure_channel("127.0.0.1:50051", [("grpc.enable_http_proxy", 0)])
          request = health_pb2.HealthCheckRequest(service="fleetlqr.v1.Federation")
          reply = health_pb2_grpc.HealthStub(channel).Check(request, timeout=10)
          raise SystemExit(reply.status != reply.SERVING)
      interval: 3s
      start_period: 2m
    # Root only until the entry point has become the owner of the results folder.
    user: "0:0"
    cap_add: [CHOWN, SETGID, SETUID]
    environment:
      SCENARIO: ${SCENARIO:-examples/compose.toml}
      RESULTS: ${RESULTS:-./results}
      METHOD: ${METHOD:-}
      RULE: ${RULE:-}
      PAUSE: ${PAUSE:-}
      GATHER: ${GATHER:-3}
      STANDING: ${STANDING:-}
      SET: ${SET:-}
      WEB_PORT: ${WEB_PORT:-8751}
    # The live page listens only under this alias, out of the clients' reach.
    networks: {fleet: {}, web: {aliases: [page]}}
    ports: ["127.0.0.1:${WEB_PORT:-8751}:8751"]
    secrets: [scenario]
    volumes: ["notice:/notice", "${RESULTS:-./results}:/results", *code]

  # Each runs its share of the scenario's plants.
  client-1: {<<: *client, command: [client, 1/12]}
  client-2: {<<: *client, command: [client, 2/12]}
  client-3: {<<: *client, command: [client, 3/12]}
  client-4: {<<: *client, command: [client, 4/12]}
  client-5: {<<: *client, command: [client, 5/12]}
  client-6: {<<: *client, command: [client, 6/12]}
  client-7: {<<: *client, command: [client, 7/12]}
  client-8: {<<: *client, command: [client, 8/12]}
  client-9: {<<: *client, command: [client, 9/12]}
  client-10: {<<: *client, command: [client, 10/12]}
  client-11: {<<: *client, command: [client, 11/12]}
  client-12: {<<: *client, command: [client, 12/12]}

  # No depends_on: launching attackers must neither start nor replace the server.
  attacker:
    <<: *container
    profiles: [attack]
    command: [attacker]
    environment:
      ATTACK: ${ATTACK:-sign-flip}
      STRENGTH: ${STRENGTH:-}
      CLUSTER: ${CLUSTER:-}
    volumes: ["notice:/notice:ro", "attacker-state:/state", *code]

networks:
  fleet:
    internal: true
  # An internal network cannot publish a port. Without masquerading, this one leads no further
  # than the host.
  web:
    driver_opts: {com.docker.network.bridge.enable_ip_masquerade: "false"}

volumes:
  notice:
  client-state:
  attacker-state:

# Not confidential. Unlike a bind mount, a secret takes any form of path in both versions of
# Compose, and a misspelt one is an error instead of a new folder.
secrets:
  scenario:
    file: ${SCENARIO:-examples/compose.toml}
