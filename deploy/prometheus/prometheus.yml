global:
  scrape_interval: 15s

scrape_configs:
  - job_name: stream-detect
    # Compose answers with the address of every replica.
    dns_sd_configs:
      - { names: [worker], type: A, port: 9464 }
