# One collector behind nginx. docs/deploy.md has the commands that go first.
apiVersion: v1
kind: Service
metadata: {name: collector}
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local # nginx limits the rate of each address, so it must see them
  selector: {app: collector}
  ports: [{name: https, port: 443, targetPort: 8443}]
---
apiVersion: apps/v1
kind: StatefulSet # it never runs two pods on one folder
metadata: {name: collector}
spec:
  serviceName: collector
  selector: {matchLabels: {app: collector}}
  template:
    metadata: {labels: {app: collector}}
    spec:
      terminationGracePeriodSeconds: 45
      securityContext: {fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      initContainers:
        - name: proxy
          image: nginx:1.28-alpine
          restartPolicy: Always # a sidecar, which is stopped only after the collector
          ports: [{containerPort: 8443}]
          readinessProbe:
            httpGet: {scheme: HTTPS, port: 8443, path: /healthz}
          volumeMounts:
            - {name: proxy, mountPath: /etc/nginx/nginx.conf, subPath: nginx.conf}
            - {name: tls, mountPath: /etc/tls, readOnly: true}
      containers:
        - name: collector
          image: ldpstream-collector
          # The pod's own address serves the probes and Prometheus. The Service leads only to the proxy.
          args: [/study/study.toml, --out=/data/out, --host=0.0.0.0]
          ports: [{name: metrics, containerPort: 8000}]
          startupProbe:
            tcpSocket: {port: 8000}
            failureThreshold: 60
          readinessProbe:
            httpGet: {port: 8000, path: /healthz}
            timeoutSeconds: 5
          livenessProbe: # not /healthz: a restart mends no full disk
            httpGet: {port: 8000, path: /openapi.json}
            timeoutSeconds: 10
            failureThreshold: 12
          lifecycle:
            preStop: {exec: {command: [sleep, "5"]}} # until the load balancer has stopped sending
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: study, mountPath: /study}
      volumes:
        - {name: study, configMap: {name: study}}
        - {name: proxy, configMap: {name: collector-proxy}}
        - {name: tls, secret: {secretName: collector-tls}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce] # SQLite needs a disk, and not a network's file system
        resources: {requests: {storage: 20Gi}}
