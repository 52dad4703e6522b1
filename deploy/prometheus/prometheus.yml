# For the Compose file. Another Prometheus needs only alerts.yml, and targets under any job name.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: foreshard
    static_configs:
      - targets: ["planner:7400", "ingest:7401", "analyzer:7402", "migrator:7403", "proxy:7404"]
