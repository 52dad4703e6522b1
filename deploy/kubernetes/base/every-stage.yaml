# What all the Deployments have in common.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
    spec:
      automountServiceAccountToken: false
      # They would be variables that begin with FORESHARD_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: settings
          configMap: {name: foreshard}
      containers:
        - name: foreshard
          image: foreshard
          env:
            - name: FORESHARD_CONFIG
              value: /etc/foreshard/foreshard.yaml
            - name: GOMEMLIMIT
              valueFrom: {resourceFieldRef: {resource: limits.memory}}
            - name: FORESHARD_KAFKA_PASSWORD
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_KAFKA_PASSWORD, optional: true}}
            - name: FORESHARD_REDACT_SECRET
              valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_REDACT_SECRET, optional: true}}
          volumeMounts:
            - {name: settings, mountPath: /etc/foreshard, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          # /health answers once the control log is read, and in a new fleet once its keys are checked.
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 360
          # It does not depend on Kafka or the nodes, so their outage restarts nothing.
          livenessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
