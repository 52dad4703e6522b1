apiVersion: apps/v1
kind: Deployment
metadata:
  name: foreshard-analyzer
  labels: {app.kubernetes.io/component: analyzer}
spec:
  # Up to --partitions share the events.
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/component: analyzer}
  template:
    metadata:
      labels: {app.kubernetes.io/component: analyzer}
      annotations: {prometheus.io/port: "7402"}
    spec:
      # A stage gives itself 25 seconds to stop.
      terminationGracePeriodSeconds: 30
      containers:
        - name: foreshard
          args: [analyzer, "--http=:7402"]
          ports:
            - {name: http, containerPort: 7402}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
