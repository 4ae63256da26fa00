global:
  scrape_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs: [{ targets: ["alertmanager:9093"] }]

# The rules and dashboards know the jobs by these names. Compose answers with the address of every replica.
scrape_configs:
  - job_name: stream-detect
    dns_sd_configs: [{ names: [worker], type: A, port: 9464 }]
  - job_name: stream-detect-forward
    dns_sd_configs: [{ names: [forward], type: A, port: 9465 }]
