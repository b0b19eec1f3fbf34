# Kafka, Redis, workers, the page and a replay. See docs/operate.md.
x-qsostream: &qsostream
  build:
    context: ..
    dockerfile: compose/Dockerfile
  environment:
    QSOSTREAM_BROKER: kafka://kafka:29092
    QSOSTREAM_REDIS: redis://redis:6379
  depends_on:
    kafka:
      condition: service_healthy
    redis:
      condition: service_healthy

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:29092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:29092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: ["CMD", "/opt/kafka/bin/kafka-broker-api-versions.sh", "--bootstrap-server", "localhost:29092"]
      interval: 10s
      timeout: 15s
      retries: 12

  redis:
    image: redis:7.4-alpine
    restart: unless-stopped
    command: ["redis-server", "--appendonly", "yes", "--maxmemory-policy", "noeviction"]
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s
      retries: 12

  worker:
    <<: *qsostream
    restart: unless-stopped
    command: ["worker", "--metrics-port", "9464", "--metrics-host", "0.0.0.0"]
    stop_grace_period: 30s
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/health')"]
      interval: 15s
      start_period: 60s

  page:
    <<: *qsostream
    restart: unless-stopped
    # In a container it must listen beyond loopback, so it needs a token. Only this machine can reach the port.
    command: ["serve", "--host", "0.0.0.0"]
    environment:
      QSOSTREAM_BROKER: kafka://kafka:29092
      QSOSTREAM_REDIS: redis://redis:6379
      QSOSTREAM_TOKEN: ${TOKEN:-local}
    ports: ["127.0.0.1:8642:8642"]

  replay:
    <<: *qsostream
    command: ["replay", "${INPUT:-simulated}", "--speed", "${SPEED:-2000000}"]
    volumes: ["${DATA:-.}:/data:ro"]

volumes:
  kafka:
  redis:
