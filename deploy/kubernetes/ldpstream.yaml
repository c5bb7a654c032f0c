# A Flink session cluster, a one-node Kafka and one study. docs/deploy.md has the commands that go first.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: ldpstream}
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 50Gi}}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: flink-config}
data:
  config.yaml: |
    env.java.opts.all: --add-opens=java.base/java.util=ALL-UNNAMED --add-opens=java.base/java.lang=ALL-UNNAMED --add-opens=java.base/java.nio=ALL-UNNAMED
    jobmanager.rpc.address: jobmanager
    jobmanager.memory.process.size: 1600m
    blob.server.port: 6124
    taskmanager.memory.process.size: 4g
    taskmanager.numberOfTaskSlots: 1
    execution.checkpointing.interval: 30s
    execution.checkpointing.dir: file:///data/checkpoints
    restart-strategy.type: exponential-delay
---
apiVersion: v1
kind: Service
metadata: {name: jobmanager}
spec:
  selector: {app: jobmanager}
  ports:
    - {name: rpc, port: 6123}
    - {name: blob, port: 6124}
    - {name: rest, port: 8081}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: jobmanager}
spec:
  selector: {matchLabels: {app: jobmanager}}
  strategy: {type: Recreate}
  template:
    metadata: {labels: {app: jobmanager}}
    spec:
      containers:
        - name: jobmanager
          image: flink:1.20.3-java17
          command: [bin/jobmanager.sh, start-foreground]
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /opt/flink/conf/config.yaml, subPath: config.yaml}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: ldpstream}}
        - {name: config, configMap: {name: flink-config}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: taskmanager}
spec:
  replicas: 2
  selector: {matchLabels: {app: taskmanager}}
  template:
    metadata: {labels: {app: taskmanager}}
    spec:
      containers:
        - name: taskmanager
          image: flink:1.20.3-java17
          command: [bin/taskmanager.sh, start-foreground]
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /opt/flink/conf/config.yaml, subPath: config.yaml}
        - name: worker
          image: ldpstream-worker
          args: [--worker_pool]
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: key, mountPath: /secret, readOnly: true}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: ldpstream}}
        - {name: config, configMap: {name: flink-config}}
        - {name: key, secret: {secretName: study-key, defaultMode: 256}}
---
apiVersion: batch/v1
kind: Job # it is started again after a failure or an eviction, and not once the study has ended
metadata: {name: study}
spec:
  backoffLimit: 1000000
  template:
    metadata: {labels: {app: study}}
    spec:
      restartPolicy: OnFailure
      terminationGracePeriodSeconds: 60
      initContainers:
        - name: job-server
          image: apache/beam_flink1.20_job_server:2.77.0
          args: ["--flink-master=jobmanager:8081", --artifacts-dir=/data/artifacts]
          restartPolicy: Always # a sidecar: it outlives the launcher, which waits on it as it stops
          startupProbe:
            tcpSocket: {port: 8099}
            failureThreshold: 30
          volumeMounts:
            - {name: data, mountPath: /data}
      containers:
        - name: launcher
          image: ldpstream-worker
          command: [ldpstream, stream, /study/study.toml]
          args:
            - --source=kafka://kafka:9092/events
            - --results=kafka://kafka:9092/estimates
            - --out=/data/out
            - --secret=/secret/study.key
            - --runner=PortableRunner
            - --job_endpoint=localhost:8099
            - --flink_master=jobmanager:8081
            - --environment_type=EXTERNAL
            - --environment_config=localhost:50000
            - --parallelism=2
            - --checkpointing_interval=30000
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: key, mountPath: /secret, readOnly: true}
            - {name: study, mountPath: /study}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: ldpstream}}
        - {name: key, secret: {secretName: study-key, defaultMode: 256}}
        - {name: study, configMap: {name: study}}
---
apiVersion: v1
kind: Service
metadata: {name: kafka}
spec:
  selector: {app: kafka}
  ports: [{name: kafka, port: 9092}]
  publishNotReadyAddresses: true
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: kafka}
spec:
  serviceName: kafka
  selector: {matchLabels: {app: kafka}}
  template:
    metadata: {labels: {app: kafka}}
    spec:
      enableServiceLinks: false # the image would read KAFKA_PORT as a setting
      securityContext: {fsGroup: 1000}
      containers:
        - name: kafka
          image: apache/kafka:3.9.1
          env:
            - {name: KAFKA_NODE_ID, value: "1"}
            - {name: KAFKA_PROCESS_ROLES, value: "broker,controller"}
            - {name: KAFKA_CONTROLLER_QUORUM_VOTERS, value: "1@localhost:9093"}
            - {name: KAFKA_CONTROLLER_LISTENER_NAMES, value: CONTROLLER}
            - {name: KAFKA_LISTENERS, value: "PLAINTEXT://:9092,CONTROLLER://localhost:9093"}
            - {name: KAFKA_ADVERTISED_LISTENERS, value: "PLAINTEXT://kafka:9092"}
            - {name: KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR, value: "1"}
            - {name: KAFKA_LOG_DIRS, value: /var/lib/kafka/data/log}
          startupProbe:
            exec:
              command: [/opt/kafka/bin/kafka-topics.sh, "--bootstrap-server=localhost:9092", --create, --if-not-exists, --topic=events, --partitions=4]
            timeoutSeconds: 30
            failureThreshold: 30
          volumeMounts:
            - {name: log, mountPath: /var/lib/kafka/data}
  volumeClaimTemplates:
    - metadata: {name: log}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 50Gi}}
