apiVersion: apps/v1
kind: Deployment
metadata:
  name: foreshard-planner
  labels: {app.kubernetes.io/component: planner}
spec:
  # A second one would stand by, and the Service would send it requests that only the active one can answer.
  # Clients and moves go on while there is none.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/component: planner}
  template:
    metadata:
      labels: {app.kubernetes.io/component: planner}
      annotations: {prometheus.io/port: "7400"}
    spec:
      # A stage gives itself 25 seconds to stop.
      terminationGracePeriodSeconds: 30
      containers:
        - name: foreshard
          args: [planner, "--http=:7400"]
          ports:
            - {name: http, containerPort: 7400}
          env:
            - name: FORESHARD_READ_TOKEN
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_READ_TOKEN}}
            - name: FORESHARD_OPERATE_TOKEN
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_OPERATE_TOKEN}}
            - name: FORESHARD_REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_REDIS_PASSWORD, optional: true}}
            - name: FORESHARD_WEBHOOK
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_WEBHOOK, optional: true}}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: foreshard-planner
  labels: {app.kubernetes.io/component: planner}
spec:
  selector: {app.kubernetes.io/component: planner}
  ports:
    - {name: http, port: 7400, targetPort: http}
