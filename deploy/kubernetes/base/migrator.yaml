apiVersion: apps/v1
kind: Deployment
metadata:
  name: foreshard-migrator
  labels: {app.kubernetes.io/component: migrator}
spec:
  # More share the source nodes among them.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/component: migrator}
  template:
    metadata:
      labels: {app.kubernetes.io/component: migrator}
      annotations: {prometheus.io/port: "7403"}
    spec:
      # A freeze in progress gets --freeze-timeout to end, within the 25 seconds that a stage may take to stop.
      terminationGracePeriodSeconds: 30
      containers:
        - name: foreshard
          args: [migrator, "--http=:7403"]
          ports:
            - {name: http, containerPort: 7403}
          env:
            - name: FORESHARD_REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_REDIS_PASSWORD, optional: true}}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
