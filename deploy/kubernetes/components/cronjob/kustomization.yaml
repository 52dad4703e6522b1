# Runs the migrator on a schedule, in place of its Deployment.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [cronjob.yaml]
patches:
  - target: {kind: Deployment, name: foreshard-migrator}
    patch: |
      $patch: delete
      apiVersion: v1
      kind: Any
      metadata: {name: any}
