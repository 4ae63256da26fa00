# This file adds a replica of Redis and three Sentinels, through which our services then find the primary:
#   docker compose -f docker-compose.yml -f deploy/docker-compose.sentinel.yml up --build
# It shows how the parts fit together. To survive the loss of a machine, put them on separate ones.
x-sentinel: &sentinel
  image: redis:8.2.2-alpine
  user: redis
  restart: unless-stopped
  depends_on:
    redis: { condition: service_healthy }
  # A Sentinel rewrites its settings as it learns, so the file is copied to its volume once.
  command: [sh, -c, "cp -n /etc/redis/sentinel.conf /data/; exec redis-server /data/sentinel.conf --sentinel"]
  healthcheck:
    test: [CMD, sh, -c, "redis-cli -p 26379 sentinel ckquorum stream-detect | grep -q ^OK"]
    interval: 5s
    retries: 24

x-through-sentinels: &through-sentinels
  depends_on:
    sentinel-1: { condition: service_healthy }
  environment:
    STREAM_DETECT_REDIS: redis+sentinel://sentinel-1:26379,sentinel-2:26379,sentinel-3:26379/stream-detect/0

services:
  # The two servers have fixed addresses, because Docker stops resolving the name of a container that is down.
  redis:
    networks: { default: { ipv4_address: 172.29.80.2 } }

  redis-replica:
    image: redis:8.2.2-alpine
    user: redis
    restart: unless-stopped
    # Sentinel stores a promotion in the server's settings, so that the server keeps its role when it restarts.
    command: [sh, -c, "cp -n /etc/redis/replica.conf /data/; exec redis-server /data/replica.conf"]
    networks: { default: { ipv4_address: 172.29.80.3 } }
    volumes: ["./deploy/redis:/etc/redis:ro", "redis-replica:/data"]
    healthcheck:
      test: [CMD, sh, -c, "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 5s
      retries: 24

  sentinel-1:
    <<: *sentinel
    volumes: ["./deploy/redis:/etc/redis:ro", "sentinel-1:/data"]
  sentinel-2:
    <<: *sentinel
    volumes: ["./deploy/redis:/etc/redis:ro", "sentinel-2:/data"]
  sentinel-3:
    <<: *sentinel
    volumes: ["./deploy/redis:/etc/redis:ro", "sentinel-3:/data"]

  worker: *through-sentinels
  forward: *through-sentinels
  review: *through-sentinels

networks:
  default:
    ipam:
      config: [{ subnet: 172.29.80.0/24, ip_range: 172.29.80.128/25 }]

volumes:
  redis-replica:
  sentinel-1:
  sentinel-2:
  sentinel-3:
