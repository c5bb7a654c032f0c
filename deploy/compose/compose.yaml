# Kafka, Flink and one study on one machine. Put study.toml and study.key beside this file.
name: ldpstream

x-flink: &flink
  image: flink:1.20.3-java17
  # The volume belongs to root, and the image's own entry point would drop to another user.
  entrypoint: ["/bin/bash", "-c"]
  volumes:
    - checkpoints:/checkpoints
    - artifacts:/artifacts
    - ./flink-config.yaml:/opt/flink/conf/config.yaml:ro

x-worker: &worker
  image: ldpstream-worker
  secrets: [study-key]

services:
  kafka:
    image: apache/kafka:3.9.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --create --if-not-exists --topic events --partitions 4
      interval: 10s
      timeout: 30s
      retries: 12

  jobmanager:
    <<: *flink
    command: ["exec bin/jobmanager.sh start-foreground"]
    ports: ["127.0.0.1:8081:8081"]

  taskmanager:
    <<: *flink
    command: ["exec bin/taskmanager.sh start-foreground"]
    depends_on: [jobmanager]

  worker:
    <<: *worker
    build: {context: ../.., dockerfile: deploy/Dockerfile, target: worker}
    command: ["--worker_pool"]
    network_mode: service:taskmanager # Flink looks for its workers on localhost
    volumes: ["out:/out"]

  job-server:
    image: apache/beam_flink1.20_job_server:2.77.0
    command: ["--flink-master=jobmanager:8081", "--job-host=job-server", "--artifacts-dir=/artifacts"]
    volumes: ["artifacts:/artifacts"]
    depends_on: [taskmanager]

  study:
    <<: *worker
    pull_policy: never # `worker` builds it
    entrypoint: [ldpstream]
    command:
      - stream
      - /study.toml
      - --source=kafka://kafka:19092/events
      - --results=kafka://kafka:19092/estimates
      - --out=/out
      - --secret=/run/secrets/study-key
      - --runner=PortableRunner
      - --job_endpoint=job-server:8099
      - --flink_master=jobmanager:8081
      - --artifact_endpoint=job-server:8098
      - --environment_type=EXTERNAL
      - --environment_config=localhost:50000
      - --parallelism=2
      - --checkpointing_interval=30000
    volumes: ["out:/out", "./study.toml:/study.toml:ro"]
    restart: on-failure
    depends_on:
      kafka: {condition: service_healthy}
      job-server: {condition: service_started}
      worker: {condition: service_started}

secrets:
  study-key: {file: ./study.key}

volumes: {artifacts: {}, checkpoints: {}, kafka: {}, out: {}}
