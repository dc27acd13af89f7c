# One host, one replica of each component, and SQLite. GATEPASS_DIR is the folder that
# `gatepass init` made. Each container sees only its own part of it.

x-container: &container
  image: gatepass
  # The image is built here. One of that name in a registry would be a stranger's.
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Passwords pass through memory: no core dumps, and no swap.
  ulimits: { core: 0 }
  mem_limit: 1g
  memswap_limit: 1g

x-component: &component
  <<: *container
  restart: unless-stopped
  # Draining takes up to 125 seconds.
  stop_grace_period: 135s
  healthcheck:
    # The image has no HTTP client.
    test:
      - CMD
      - bash
      - -c
      - >-
        exec 3<>/dev/tcp/127.0.0.1/9400 &&
        printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && grep -qx ready <&3
    interval: 10s
    timeout: 5s

x-environment: &environment
  GATEPASS_SERVICES__REGISTRY: '["registry:7401"]'
  GATEPASS_SERVICES__TRANSACTIONS: '["transactions:7402"]'
  GATEPASS_SERVICES__ISSUER: '["issuer:7403"]'
  GATEPASS_TELEMETRY__LISTEN: 0.0.0.0:9400

services:
  edge:
    <<: *component
    build: { context: ../.., dockerfile: deploy/docker/Dockerfile }
    command: [serve, edge]
    environment:
      <<: *environment
      GATEPASS_EDGE__LISTEN: 0.0.0.0:8443
    volumes: ["${GATEPASS_DIR:?the folder that init made}/edge:/etc/gatepass:ro"]
    networks: [public, flow]
    ports: ["443:8443"]

  admin-ui:
    <<: *component
    command: [serve, admin-ui]
    environment:
      <<: *environment
      GATEPASS_ADMIN_UI__LISTEN: 0.0.0.0:8444
    volumes: ["${GATEPASS_DIR}/admin-ui:/etc/gatepass:ro"]
    networks: [staff, review]
    ports: ["127.0.0.1:8444:8444"]

  registry:
    <<: *component
    command: [serve, registry]
    environment:
      <<: *environment
      GATEPASS_REGISTRY__LISTEN: 0.0.0.0:7401
      GATEPASS_REGISTRY__DATABASE: sqlite:/var/lib/gatepass/registry.db
    volumes: ["${GATEPASS_DIR}/registry:/etc/gatepass:ro", "registry:/var/lib/gatepass"]
    tmpfs: [/tmp] # SQLite sorts large results there
    networks: [flow, review, mail]

  transactions:
    <<: *component
    command: [serve, transactions]
    environment:
      <<: *environment
      GATEPASS_TRANSACTIONS__LISTEN: 0.0.0.0:7402
      GATEPASS_TRANSACTIONS__DATABASE: sqlite:/var/lib/gatepass/transactions.db
    volumes: ["${GATEPASS_DIR}/transactions:/etc/gatepass:ro", "transactions:/var/lib/gatepass"]
    tmpfs: [/tmp]
    networks: [flow]

  issuer:
    <<: *component
    command: [serve, issuer]
    environment:
      <<: *environment
      GATEPASS_ISSUER__LISTEN: 0.0.0.0:7403
      STATE_DIRECTORY: /var/lib/gatepass # for the ledger's newest checkpoint
    volumes:
      - ${GATEPASS_DIR}/issuer:/etc/gatepass:ro
      - ${MYPROXY_TRUST:-/etc/grid-security/certificates}:/etc/grid-security/certificates:ro
      - issuer:/var/lib/gatepass
    networks: [flow, ca]

  # docker compose run --rm admin gateway list
  admin:
    <<: *container
    profiles: [tools]
    environment: *environment
    volumes: ["${GATEPASS_DIR}/admins/${GATEPASS_ADMIN:-admin}:/etc/gatepass:ro"]
    networks: [flow]

  # For the commands that change the issuer's files: docker compose run --rm keys seal rotate-key
  keys:
    <<: *container
    profiles: [tools]
    environment: *environment
    volumes: ["${GATEPASS_DIR}/issuer:/etc/gatepass"]
    networks: [flow]

networks:
  # Without masquerading, a published port works but a call out gets no answer.
  public: &inbound
    driver_opts: { com.docker.network.bridge.enable_ip_masquerade: "false" }
  staff: *inbound
  flow: { internal: true }
  review: { internal: true }
  # The ways out: to MyProxy, the directory, RADIUS and the OpenID providers, and to the mail server.
  ca: {}
  mail: {}

volumes:
  issuer: {}
  registry: {}
  transactions: {}
