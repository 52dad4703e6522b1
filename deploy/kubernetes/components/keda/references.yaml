# The ConfigMap's name ends in a hash, which Kustomize would not know to add in a ScaledJob.
nameReference:
  - kind: ConfigMap
    fieldSpecs:
      - kind: ScaledJob
        path: spec/jobTargetRef/template/spec/volumes/configMap/name
