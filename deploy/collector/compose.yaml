# One collector behind nginx. Put study.toml, tls.crt and tls.key beside this file.
name: ldpstream-collector

services:
  proxy:
    image: nginx:1.28-alpine
    ports: ["443:8443"]
    volumes:
      - ./nginx.conf:/etc/nginx/nginx.conf:ro
      - ./tls.crt:/etc/tls/tls.crt:ro
      - ./tls.key:/etc/tls/tls.key:ro
    restart: unless-stopped

  collector:
    build: {context: ../.., dockerfile: deploy/Dockerfile, target: collector}
    command: [/study.toml, --out=/out]
    network_mode: service:proxy # so that it listens on loopback, and only the proxy can reach it
    depends_on:
      proxy: {condition: service_started, restart: true}
    volumes: ["out:/out", "./study.toml:/study.toml:ro"]
    stop_grace_period: 30s
    restart: unless-stopped

volumes: {out: {}}
