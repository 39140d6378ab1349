# For a daemon on the same machine, without TLS or users. See docs/monitoring.md.
global:
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert rules select this job name.
  - job_name: exchanged
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9672"]
