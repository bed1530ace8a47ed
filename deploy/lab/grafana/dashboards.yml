apiVersion: 1
providers:
  - name: fectunnel
    type: file
    options:
      path: /etc/grafana/dashboards
