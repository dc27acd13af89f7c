# Each target is a component's `telemetry.listen`. The rules expect the job's name.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: gatepass
    scrape_interval: 15s
    static_configs:
      - targets:
          - 192.0.2.11:9401 # edge
          - 192.0.2.12:9402 # admin-ui
          - 192.0.2.15:9403 # issuer
          - 192.0.2.13:9404 # registry
          - 192.0.2.14:9405 # transactions
