apiVersion: 1
providers:
  - name: Foreshard
    type: file
    options:
      path: /etc/grafana/dashboards
