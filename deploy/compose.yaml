# A whole fleet on one machine, under made-up load. See docs/deploy.md.
#
#   ./new-secrets > .env
#   docker compose up --build --detach
name: foreshard

x-service: &service
  restart: unless-stopped
  logging:
    driver: local

x-locked-down: &locked-down
  <<: *service
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]

x-stage: &stage
  <<: *locked-down
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    target: foreshard
  # A stage may take 25 seconds to stop, and Docker's default is 10.
  stop_grace_period: 30s
  # Compose stops services in the reverse order, so a freeze can still end.
  depends_on:
    kafka: {condition: service_healthy}
    redis-a: {condition: service_healthy}
    redis-b: {condition: service_healthy}
    redis-c: {condition: service_healthy}

x-settings: &settings
  FORESHARD_BROKERS: kafka:9092

x-node: &node
  <<: *service
  image: redis:7.2-alpine
  command: [redis-server, --appendonly, "yes"]
  healthcheck:
    test: [CMD-SHELL, redis-cli ping | grep -q PONG]
    interval: 2s
    retries: 30

services:
  kafka:
    <<: *service
    image: apache/kafka:4.1.1
    environment:
      CLUSTER_ID: Zm9yZXNoYXJkLXRyaWFsMQ
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://0.0.0.0:9092,CONTROLLER://kafka:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      # The placement is in Kafka, so it must last as long as the nodes' keys.
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 4
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: 4
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    volumes: [kafka:/var/lib/kafka/data]
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:9092"]
      interval: 15s
      timeout: 30s
      start_period: 2m

  redis-a: {<<: *node, volumes: [redis-a:/data]}
  redis-b: {<<: *node, volumes: [redis-b:/data]}
  redis-c: {<<: *node, volumes: [redis-c:/data]}

  ingest:
    <<: *stage
    command: [ingest, --http=0.0.0.0:7401]
    environment:
      <<: *settings
      FORESHARD_INGEST_TOKEN: ${FORESHARD_INGEST_TOKEN:?run ./new-secrets > .env}
    ports: ["127.0.0.1:7401:7401"]

  analyzer:
    <<: *stage
    command: [analyzer, --http=0.0.0.0:7402]
    environment:
      <<: *settings
      FORESHARD_INTERVAL: &interval 10s

  planner:
    <<: *stage
    command:
      - planner
      - --http=0.0.0.0:7400
      - --node=a=redis-a:6379/requests=700
      - --node=b=redis-b:6379/requests=700
      - --node=c=redis-c:6379/requests=700
      - --mode=${FORESHARD_MODE:-auto}
      # The load changes in minutes and not in hours, so the planner looks less far ahead and may move more.
      - --horizon=5m
      - --churn=20
    environment:
      <<: *settings
      FORESHARD_INTERVAL: *interval
      FORESHARD_READ_TOKEN: ${FORESHARD_READ_TOKEN:?run ./new-secrets > .env}
      FORESHARD_OPERATE_TOKEN: &operate-token ${FORESHARD_OPERATE_TOKEN:?run ./new-secrets > .env}
      # For `docker compose exec planner foreshard status`.
      FORESHARD_TOKEN: *operate-token
    ports: ["127.0.0.1:7400:7400"]

  migrator:
    <<: *stage
    command: [migrator, --http=0.0.0.0:7403]
    environment:
      <<: *settings
      FORESHARD_GRACE: 1m

  proxy:
    <<: *stage
    command: [proxy, --listen=0.0.0.0:7379, --http=0.0.0.0:7404, --near-cache=100, "--near-cache-prefix=loadgen:setting:"]
    environment:
      <<: *settings
      FORESHARD_PROXY_PASSWORD: &proxy-password ${FORESHARD_PROXY_PASSWORD:?run ./new-secrets > .env}
    ports: ["127.0.0.1:7379:7379"]

  loadgen:
    <<: *locked-down
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: loadgen
    command: [--addr=proxy:7379, --rate=1000, --period=30m]
    environment:
      FORESHARD_PROXY_PASSWORD: *proxy-password
    depends_on: [proxy]

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *service
    image: grafana/grafana:12.3.1
    # Anyone may look, and there is no account whose password would have to be kept.
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/foreshard.json
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

volumes:
  kafka:
  redis-a:
  redis-b:
  redis-c:
  prometheus:
