# For the nodes of a cluster, with TLS and users. See docs/monitoring.md.
global:
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert rules select this job name.
  - job_name: exchanged
    scrape_interval: 15s
    scheme: https
    tls_config:
      ca_file: exchanged-ca.pem
    basic_auth:
      username: prometheus
      password_file: exchanged-secret
    static_configs:
      # List each node, not a load balancer: only a virtual host's owner reports its queues.
      - targets: ["node-1.example.com:9672", "node-2.example.com:9672", "node-3.example.com:9672"]
        labels: {cluster: main}
