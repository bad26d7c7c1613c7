# A server and twelve honest clients, and attackers on request. See docs/deployment.md.
#
#   docker compose up
#   STANDING=1 docker compose up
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

x-client: &client
  <<: *container
  depends_on: [server]
  volumes: ["notice:/notice:ro", "client-state:/state"]

services:
  server:
    <<: *container
    build:
      context: .
      args: [BASE_IMAGE]
    command: [server]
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
    volumes: ["notice:/notice", "${RESULTS:-./results}:/results"]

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
    volumes: ["notice:/notice:ro", "attacker-state:/state"]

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
