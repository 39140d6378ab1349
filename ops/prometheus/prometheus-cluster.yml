# For the nodes of a cluster, with TLS and users. See docs/monitoring.md.
global:
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts know the job by this name.
  - job_name: exchanged
    scrape_interval: 15s
    scheme: https
    tls_config:
      ca_file: exchanged-ca.pem
    basic_auth:
      username: prometheus
      password_file: exchanged-secret
    static_configs:
      # Each node, and no load balancer: only its owner reports a virtual host's queues.
      - targets: ["node-1.example.com:9672", "node-2.example.com:9672", "node-3.example.com:9672"]
        labels: {cluster: main}
