# For a daemon with TLS and users. See docs/monitoring.md.
global:
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert rules select this job name.
  - job_name: exchanged
    scrape_interval: 15s
    scheme: https
    # Relative paths start at this file.
    tls_config:
      ca_file: exchanged-ca.pem
      # If the daemon has --tls-client-ca:
      # cert_file: exchanged-client.pem
      # key_file: exchanged-client.key
    basic_auth:
      # A user who was added with --metrics.
      username: prometheus
      password_file: exchanged-secret
    static_configs:
      # The host must be a name in the daemon's certificate.
      - targets: ["broker.example.com:9672"]
