# `docker compose up --build` runs a whole monitor on one machine. Every port is on loopback.
# deploy/docker-compose.sentinel.yml adds a replica of Redis and Sentinels.
services:
  kafka:
    image: apache/kafka:4.2.1 # It runs as the user `appuser`.
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:19093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INTERNAL://0.0.0.0:19092,HOST://0.0.0.0:9092,CONTROLLER://localhost:19093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: "720"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/19092"]
      interval: 5s
      retries: 24

  redis:
    image: redis:8.2.2-alpine
    user: redis
    restart: unless-stopped
    command: [redis-server, --port, "6379", --dir, /data, --appendonly, "yes", --maxmemory-policy, noeviction]
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD, sh, -c, "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 5s
      retries: 24

  worker:
    build: { context: ., dockerfile: deploy/Dockerfile }
    restart: unless-stopped
    command: [worker]
    deploy: { replicas: 2 }
    depends_on:
      kafka: { condition: service_healthy }
      redis: { condition: service_healthy }
    environment:
      STREAM_DETECT_KAFKA: kafka:19092
      STREAM_DETECT_REDIS: redis://redis:6379/0
      STREAM_DETECT_METRICS: 0.0.0.0:9464
      STREAM_DETECT_CONFIG: /etc/stream-detect/monitor.toml
    volumes: ["./deploy/settings:/etc/stream-detect:ro"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/livez', timeout=5)"]
      interval: 10s
      start_period: 30s

  forward:
    build: { context: ., dockerfile: deploy/Dockerfile }
    restart: unless-stopped
    command: [forward]
    depends_on:
      kafka: { condition: service_healthy }
      redis: { condition: service_healthy }
    environment: # Add a variable STREAM_DETECT_URL_NAME for each route that you add.
      STREAM_DETECT_KAFKA: kafka:19092
      STREAM_DETECT_REDIS: redis://redis:6379/0
      STREAM_DETECT_METRICS: 0.0.0.0:9465
      STREAM_DETECT_CONFIG: /etc/stream-detect/monitor.toml
      STREAM_DETECT_REVIEW_URL: http://127.0.0.1:8080
      STREAM_DETECT_URL_OUTBREAKS: http://alertmanager:9093
      STREAM_DETECT_URL_SOURCES: http://alertmanager:9093
    volumes: ["./deploy/settings:/etc/stream-detect:ro"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9465/healthz', timeout=5)"]
      interval: 10s
      start_period: 30s

  review: # To start the review app, set STREAM_DETECT_REVIEW_TOKEN and run `docker compose --profile review up`.
    profiles: [review]
    build: { context: ., dockerfile: deploy/Dockerfile }
    restart: unless-stopped
    command: [serve, --host, 0.0.0.0, --port, "8080"]
    depends_on:
      redis: { condition: service_healthy }
    environment:
      STREAM_DETECT_REDIS: redis://redis:6379/0
      STREAM_DETECT_CONFIG: /etc/stream-detect/monitor.toml
      STREAM_DETECT_REVIEW_TOKEN:
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./deploy/settings:/etc/stream-detect:ro"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/livez', timeout=5)"]
      interval: 10s
      start_period: 30s

  alertmanager:
    image: prom/alertmanager:v0.28.1
    user: nobody
    restart: unless-stopped
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --data.retention=2400h
      - --web.listen-address=0.0.0.0:9093
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./deploy/alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9093/-/ready"]
      interval: 10s

  prometheus:
    image: prom/prometheus:v3.5.0
    user: nobody
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=400d
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 10s

  grafana:
    image: grafana/grafana:12.2.0 # It runs as the user `grafana`.
    restart: unless-stopped
    depends_on:
      prometheus: { condition: service_healthy }
    environment: # Anybody who can reach the port may look, and nobody may edit.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/outbreaks.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s

volumes:
  kafka:
  redis:
  alertmanager:
  prometheus:
