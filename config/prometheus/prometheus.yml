global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tandemd
    # For an admin port that has credentials:
    # authorization:
    #   credentials_file: /etc/prometheus/tandemd.token
    static_configs:
      - targets: ["127.0.0.1:9464"]
