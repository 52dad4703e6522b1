apiVersion: apps/v1
kind: Deployment
metadata:
  name: foreshard-proxy
  labels: {app.kubernetes.io/component: proxy}
spec:
  replicas: 2
  # A proxy needs Kafka to start and not to go on, so none is stopped before its successor is ready.
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/component: proxy}
  template:
    metadata:
      labels: {app.kubernetes.io/component: proxy}
      annotations: {prometheus.io/port: "7404"}
    spec:
      # The pause below, and the 25 seconds that a stage may take to stop.
      terminationGracePeriodSeconds: 35
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/component: proxy}
      containers:
        - name: foreshard
          args: [proxy, "--listen=:7379", "--http=:7404"]
          ports:
            - {name: http, containerPort: 7404}
            - {name: redis, containerPort: 7379}
          env:
            - name: FORESHARD_PROXY_PASSWORD
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_PROXY_PASSWORD}}
            - name: FORESHARD_REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_REDIS_PASSWORD, optional: true}}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 2Gi}
          # It goes on serving until the Service has let go of it.
          lifecycle:
            preStop: {sleep: {seconds: 5}}
---
apiVersion: v1
kind: Service
metadata:
  name: foreshard-proxy
  labels: {app.kubernetes.io/component: proxy}
spec:
  selector: {app.kubernetes.io/component: proxy}
  ports:
    - {name: redis, port: 7379, targetPort: redis}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: foreshard-proxy
  labels: {app.kubernetes.io/component: proxy}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: proxy}
