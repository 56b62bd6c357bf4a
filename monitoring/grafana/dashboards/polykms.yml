apiVersion: 1
providers:
  - name: polykms
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards
