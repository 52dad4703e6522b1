apiVersion: keda.sh/v1alpha1
kind: ScaledJob
metadata:
  name: foreshard-migrator
  labels: {app.kubernetes.io/name: foreshard, app.kubernetes.io/component: migrator}
spec:
  # Kafka's lag would not do: a move is a record on the control log, which no consumer group reads, and
  # the plans topic has proposals that nobody approves and lacks the moves that operators ask for.
  triggers:
    - type: metrics-api
      metadata:
        # KEDA runs in a namespace of its own. The overlay fills this one in.
        url: http://foreshard-planner.NAMESPACE.svc:7400/metrics
        format: prometheus
        valueLocation: foreshard_fleet_pending_moves
        targetValue: "1"
  pollingInterval: 15
  # One job works off all the moves, and a second that joined it would make copies start again.
  maxReplicaCount: 1
  # By default a change to this resource would kill the running job.
  rollout: {strategy: gradual}
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 3
  jobTargetRef:
    # A move that has failed is not fixed by a retry, and what is still pending starts the next job.
    backoffLimit: 0
    # The Deployment's pod, but for --until-idle.
    template:
      metadata:
        labels: {app.kubernetes.io/name: foreshard, app.kubernetes.io/component: migrator}
        annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7403"}
      spec:
        restartPolicy: Never
        terminationGracePeriodSeconds: 30
        automountServiceAccountToken: false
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
            args: [migrator, "--http=:7403", --until-idle]
            ports:
              - {name: http, containerPort: 7403}
            env:
              - name: FORESHARD_CONFIG
                value: /etc/foreshard/foreshard.yaml
              - name: GOMEMLIMIT
                valueFrom: {resourceFieldRef: {resource: limits.memory}}
              - name: FORESHARD_KAFKA_PASSWORD
                valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_KAFKA_PASSWORD, optional: true}}
              - name: FORESHARD_REDACT_SECRET
                valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_REDACT_SECRET, optional: true}}
              - name: FORESHARD_REDIS_PASSWORD
                valueFrom: {secretKeyRef: {name: foreshard, key: FORESHARD_REDIS_PASSWORD, optional: true}}
            resources:
              requests: {cpu: 250m, memory: 128Mi}
              limits: {memory: 1Gi}
            volumeMounts:
              - {name: settings, mountPath: /etc/foreshard, readOnly: true}
            securityContext:
              allowPrivilegeEscalation: false
              readOnlyRootFilesystem: true
              capabilities: {drop: [ALL]}
            terminationMessagePolicy: FallbackToLogsOnError
            startupProbe:
              httpGet: {path: /health, port: http}
              periodSeconds: 5
              timeoutSeconds: 3
              failureThreshold: 360
            livenessProbe:
              httpGet: {path: /health, port: http}
              timeoutSeconds: 5
              failureThreshold: 6
            readinessProbe:
              httpGet: {path: /ready, port: http}
              periodSeconds: 5
              timeoutSeconds: 3
