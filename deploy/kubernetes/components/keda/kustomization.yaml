# Runs the migrator while a move is pending, in place of its Deployment.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [scaledjob.yaml]
configurations: [references.yaml]
patches:
  - target: {kind: Deployment, name: foreshard-migrator}
    patch: |
      $patch: delete
      apiVersion: v1
      kind: Any
      metadata: {name: any}
