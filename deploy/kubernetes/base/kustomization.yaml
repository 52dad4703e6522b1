# Every stage. An overlay adds the settings, as the ConfigMap foreshard.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ingest.yaml
  - analyzer.yaml
  - planner.yaml
  - migrator.yaml
  - proxy.yaml
patches:
  - path: every-stage.yaml
    target: {kind: Deployment}
labels:
  - pairs: {app.kubernetes.io/name: foreshard}
    includeSelectors: true
