# A Redis Cluster or Valkey Cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: foreshard
resources: [../../base]

# To run the migrator as a job, take one of these.
# components: [../../components/cronjob]
# components: [../../components/keda]

images:
  - {name: foreshard, newName: registry.example.com/foreshard, newTag: "1"}

configMapGenerator:
  - name: foreshard
    files: [foreshard.yaml]

# A cluster routes its own clients, so there is no proxy.
patches:
  - target: {labelSelector: app.kubernetes.io/component=proxy}
    patch: |
      $patch: delete
      apiVersion: v1
      kind: Any
      metadata: {name: any}

# This tells KEDA where the planner is, and does nothing without it.
replacements:
  - source: {kind: Service, name: foreshard-planner, fieldPath: metadata.namespace}
    targets:
      - select: {kind: ScaledJob}
        fieldPaths: [spec.triggers.0.metadata.url]
        options: {delimiter: ., index: 1}
