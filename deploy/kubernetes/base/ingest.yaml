apiVersion: apps/v1
kind: Deployment
metadata:
  name: foreshard-ingest
  labels: {app.kubernetes.io/component: ingest}
spec:
  # Up to --partitions share the raw topic. One of them polls the nodes.
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/component: ingest}
  template:
    metadata:
      labels: {app.kubernetes.io/component: ingest}
      annotations: {prometheus.io/port: "7401"}
    spec:
      # The pause below, and the 25 seconds that a stage may take to stop.
      terminationGracePeriodSeconds: 35
      containers:
        - name: foreshard
          args: [ingest, "--http=:7401"]
          ports:
            - {name: http, containerPort: 7401}
          env:
            - name: FORESHARD_INGEST_TOKEN
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_INGEST_TOKEN}}
            - name: FORESHARD_REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_REDIS_PASSWORD, optional: true}}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          # It goes on serving until the Service has let go of it.
          lifecycle:
            preStop: {sleep: {seconds: 5}}
---
apiVersion: v1
kind: Service
metadata:
  name: foreshard-ingest
  labels: {app.kubernetes.io/component: ingest}
spec:
  selector: {app.kubernetes.io/component: ingest}
  ports:
    - {name: http, port: 7401, targetPort: http}
