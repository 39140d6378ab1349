# Samples are a minute apart. `3x9` is ten samples of 3, `0+5x9` counts up by 5, `_` is no sample.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a daemon that stays away is down, and one that restarts is not
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1 0 1 1 0 0 0 1
    alert_rule_test:
      - {alertname: ExchangedDown, eval_time: 1m, exp_alerts: []}
      - {alertname: ExchangedDown, eval_time: 2m, exp_alerts: []}
      - alertname: ExchangedDown
        eval_time: 5m
        exp_alerts: &down
          - exp_labels: {severity: critical, job: exchanged, instance: broker}
            exp_annotations:
              summary: broker cannot be scraped.
              action: Start the daemon. If it runs, read the error on the targets page of Prometheus.
      - {alertname: ExchangedDown, eval_time: 7m, exp_alerts: []}
      - {alertname: ExchangedNotScraped, eval_time: 7m, exp_alerts: []}

  - name: a target that leaves the job is missed, whatever other jobs do
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1 1 stale
      - series: up{job="other", instance="broker"}
        values: 0x10
    alert_rule_test:
      - {alertname: ExchangedNotScraped, eval_time: 6m, exp_alerts: []}
      - alertname: ExchangedNotScraped
        eval_time: 8m
        exp_alerts: &not-scraped
          - exp_labels: {severity: critical, job: exchanged}
            exp_annotations:
              summary: Prometheus has no target in the job "exchanged".
              action: Check the job's name and its service discovery.
      - {alertname: ExchangedDown, eval_time: 8m, exp_alerts: []}

  - name: a reload that stays failed counts, and one between two files' changes does not
    interval: 1m
    input_series:
      - series: exchanged_settings_reload_ok{job="exchanged", instance="broker"}
        values: 1 0 1 0 0 0 1
    alert_rule_test:
      - {alertname: ExchangedReloadFailed, eval_time: 1m, exp_alerts: []}
      - alertname: ExchangedReloadFailed
        eval_time: 5m
        exp_alerts: &reload-failed
          - exp_labels: {severity: warning, job: exchanged, instance: broker}
            exp_annotations:
              summary: broker still uses its earlier users or certificates.
              action: Correct the file that the daemon's log names, before the next restart.
      - {alertname: ExchangedReloadFailed, eval_time: 6m, exp_alerts: []}

  - name: damage counts from the first scrape, and only as damage
    interval: 1m
    input_series:
      - series: exchanged_vhost_up{job="exchanged", instance="broker", vhost="/"}
        values: 0x5
      - series: exchanged_vhost_damaged{job="exchanged", instance="broker", vhost="/"}
        values: 1x5
    alert_rule_test:
      - alertname: ExchangedStoreDamaged
        eval_time: 0m
        exp_alerts: &store-damaged
          - exp_labels: {severity: critical, job: exchanged, instance: broker, vhost: /}
            exp_annotations:
              summary: The store of virtual host / is damaged.
              action: Stop the daemon, then run exchanged restore or exchanged repair.
      - {alertname: ExchangedVhostDown, eval_time: 5m, exp_alerts: []}

  - name: a virtual host that does not come back is down, not damaged
    interval: 1m
    input_series:
      - series: exchanged_vhost_up{job="exchanged", instance="broker", vhost="/"}
        values: 0 1 1 0x4
      - series: exchanged_vhost_damaged{job="exchanged", instance="broker", vhost="/"}
        values: 0x7
    alert_rule_test:
      - {alertname: ExchangedVhostDown, eval_time: 0m, exp_alerts: []}
      - alertname: ExchangedVhostDown
        eval_time: 6m
        exp_alerts: &vhost-down
          - exp_labels: {severity: critical, job: exchanged, instance: broker, vhost: /}
            exp_annotations:
              summary: Virtual host / does not serve.
              action: Read why in the daemon's log. It serves again by itself once its store opens.
      - {alertname: ExchangedStoreDamaged, eval_time: 6m, exp_alerts: []}

  - name: a failed commit counts for ten minutes
    interval: 1m
    input_series:
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="broker"}
        values: -9000x60
      - series: exchanged_commit_failures_total{job="exchanged", instance="broker", vhost="/"}
        values: 2x4 3x20
    alert_rule_test:
      - {alertname: ExchangedCommitsFailing, eval_time: 4m, exp_alerts: []}
      - alertname: ExchangedCommitsFailing
        eval_time: 5m
        exp_alerts: &commits-failing
          - exp_labels: {severity: critical, job: exchanged, instance: broker, vhost: /}
            exp_annotations:
              summary: Virtual host / has failed to write to its store.
              action: Free space or mend the disk. No restart is needed.
      - {alertname: ExchangedCommitsFailing, eval_time: 16m, exp_alerts: []}

  - name: a commit that failed before the first scrape counts
    interval: 1m
    input_series:
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="broker"}
        values: 0x20
      - series: exchanged_commit_failures_total{job="exchanged", instance="broker", vhost="/"}
        values: 1x20
    alert_rule_test:
      - {alertname: ExchangedCommitsFailing, eval_time: 1m, exp_alerts: *commits-failing}
      - {alertname: ExchangedCommitsFailing, eval_time: 11m, exp_alerts: []}

  - name: commits are slow when a tenth are, also across a restart
    interval: 1m
    input_series:
      - series: exchanged_commit_duration_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="0.25"}
        values: 0+90x7 0+90x7
      - series: exchanged_commit_duration_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="10.0"}
        values: 0+100x7 0+100x7
      - series: exchanged_commit_duration_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="+Inf"}
        values: 0+100x7 0+100x7
    alert_rule_test:
      - {alertname: ExchangedSlowCommits, eval_time: 9m, exp_alerts: []}
      - alertname: ExchangedSlowCommits
        eval_time: 13m
        exp_alerts: &slow-commits
          - exp_labels: {severity: warning, job: exchanged, instance: broker, vhost: /}
            exp_annotations:
              summary: Over 1% of the commits of virtual host / take over 250 ms.
              action: Look at the disk's latency, and at what else writes to it.

  - name: rare slow commits are not, nor is an idle store
    interval: 1m
    input_series:
      - series: exchanged_commit_duration_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="0.25"}
        values: 0+999x15 14985x20
      - series: exchanged_commit_duration_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="10.0"}
        values: 0+1000x15 15000x20
      - series: exchanged_commit_duration_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="+Inf"}
        values: 0+1000x15 15000x20
    alert_rule_test:
      - {alertname: ExchangedSlowCommits, eval_time: 15m, exp_alerts: []}
      - {alertname: ExchangedSlowCommits, eval_time: 35m, exp_alerts: []}

  - name: a disk is low, then full, once for all virtual hosts
    interval: 1m
    input_series:
      - series: exchanged_disk_room_bytes{job="exchanged", instance="broker", vhost="/"}
        values: 9e9 1e9x8 2e8 9e9
      - series: exchanged_disk_min_free_bytes{job="exchanged", instance="broker", vhost="/"}
        values: 2.5e8x20
      - series: exchanged_vhost_up{job="exchanged", instance="broker", vhost="/"}
        values: 1x20
      - series: exchanged_disk_room_bytes{job="exchanged", instance="broker", vhost="shop"}
        values: 9e9 1e9x8 2e8 9e9
      - series: exchanged_disk_min_free_bytes{job="exchanged", instance="broker", vhost="shop"}
        values: 2.5e8x20
      - series: exchanged_vhost_up{job="exchanged", instance="broker", vhost="shop"}
        values: 1x20
    alert_rule_test:
      - {alertname: ExchangedDiskLow, eval_time: 0m, exp_alerts: []}
      - alertname: ExchangedDiskLow
        eval_time: 7m
        exp_alerts: &disk-low
          - exp_labels: {severity: warning, job: exchanged, instance: broker}
            exp_annotations:
              summary: broker is within 1 GiB of refusing publishes.
              action: Add disk space, consume or purge a backlog, or lower --retain-bytes.
      - {alertname: ExchangedDiskFull, eval_time: 7m, exp_alerts: []}
      - alertname: ExchangedDiskFull
        eval_time: 10m
        exp_alerts: &disk-full
          - exp_labels: {severity: critical, job: exchanged, instance: broker}
            exp_annotations:
              summary: broker refuses publishes for lack of disk space.
              action: Free space, consume or purge. Publishes are then taken again.
      - {alertname: ExchangedDiskLow, eval_time: 11m, exp_alerts: []}
      - {alertname: ExchangedDiskFull, eval_time: 11m, exp_alerts: []}

  - name: a virtual host that is down says nothing about the disk
    interval: 1m
    input_series:
      - series: exchanged_disk_room_bytes{job="exchanged", instance="broker", vhost="/"}
        values: 0x20
      - series: exchanged_disk_min_free_bytes{job="exchanged", instance="broker", vhost="/"}
        values: 0x20
      - series: exchanged_vhost_up{job="exchanged", instance="broker", vhost="/"}
        values: 0x20
    alert_rule_test:
      - {alertname: ExchangedDiskLow, eval_time: 10m, exp_alerts: []}
      - {alertname: ExchangedDiskFull, eval_time: 10m, exp_alerts: []}

  - name: refusals show a disk that is full between scrapes
    interval: 1m
    input_series:
      - series: exchanged_refusals_total{job="exchanged", instance="broker", vhost="/", reason="DISK_LOW"}
        values: _x5 4 9x10
      - series: exchanged_refusals_total{job="exchanged", instance="broker", vhost="/", reason="QUEUE_FULL"}
        values: 0+5x20
    alert_rule_test:
      - {alertname: ExchangedDiskFull, eval_time: 4m, exp_alerts: []}
      - {alertname: ExchangedDiskFull, eval_time: 6m, exp_alerts: *disk-full}
      - {alertname: ExchangedDiskFull, eval_time: 15m, exp_alerts: []}

  - name: one unrouted message counts for ten minutes, and older or routed ones do not
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1x40
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="broker"}
        values: -9000x60
      - series: exchanged_publishes_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x14 8x20
      - series: exchanged_delays_released_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x14 8x20
      - series: exchanged_dead_letters_total{job="exchanged", instance="broker", vhost="/", queue="jobs", outcome="unrouted"}
        values: 7x14 8x20
      - series: exchanged_publishes_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="routed"}
        values: 0+9x40
    alert_rule_test:
      - {alertname: ExchangedUnroutedMessages, eval_time: 5m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDelays, eval_time: 5m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 5m, exp_alerts: []}
      - alertname: ExchangedUnroutedMessages
        eval_time: 15m
        exp_alerts: &unrouted-messages
          - exp_labels: {severity: warning, job: exchanged, instance: broker, vhost: /, exchange: orders, outcome: unrouted}
            exp_annotations:
              summary: Messages to exchange "orders" in / reached no queue.
              action: See exchanged log --outcome unrouted, mend the binding, then run exchanged replay --outcome unrouted --since TIME.
      - alertname: ExchangedUnroutedDelays
        eval_time: 15m
        exp_alerts: &unrouted-delays
          - exp_labels: {severity: warning, job: exchanged, instance: broker, vhost: /, exchange: orders, outcome: unrouted}
            exp_annotations:
              summary: Messages that fell due in exchange "orders" in / reached no queue.
              action: See exchanged log --outcome unrouted, mend the binding, then run exchanged replay --outcome unrouted --since TIME.
      - alertname: ExchangedUnroutedDeadLetters
        eval_time: 15m
        exp_alerts: &unrouted-dead-letters
          - exp_labels: {severity: warning, job: exchanged, instance: broker, vhost: /, queue: jobs, outcome: unrouted}
            exp_annotations:
              summary: Dead letters of queue "jobs" in / reached no queue.
              action: See exchanged log --outcome unrouted, mend the binding, then run exchanged replay --outcome unrouted --since TIME.
      - {alertname: ExchangedUnroutedMessages, eval_time: 26m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDelays, eval_time: 26m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 26m, exp_alerts: []}

  - name: unrouted messages count in a series that begins with them
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1x40
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="broker"}
        values: -9000x60
      - series: exchanged_publishes_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: _x15 1x20
      - series: exchanged_delays_released_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: _x15 1x20
      - series: exchanged_dead_letters_total{job="exchanged", instance="broker", vhost="/", queue="jobs", outcome="unrouted"}
        values: _x15 1x20
    alert_rule_test:
      - {alertname: ExchangedUnroutedMessages, eval_time: 15m, exp_alerts: *unrouted-messages}
      - {alertname: ExchangedUnroutedDelays, eval_time: 15m, exp_alerts: *unrouted-delays}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 15m, exp_alerts: *unrouted-dead-letters}
      - {alertname: ExchangedUnroutedMessages, eval_time: 26m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDelays, eval_time: 26m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 26m, exp_alerts: []}

  - name: a counter that a restart resets is not unrouted messages
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1x40
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="broker"}
        values: -9000x14 890x20
      - series: exchanged_publishes_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x14 0x20
      - series: exchanged_delays_released_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x14 0x20
      - series: exchanged_dead_letters_total{job="exchanged", instance="broker", vhost="/", queue="jobs", outcome="unrouted"}
        values: 7x14 0x20
    alert_rule_test:
      - {alertname: ExchangedUnroutedMessages, eval_time: 16m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDelays, eval_time: 16m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 16m, exp_alerts: []}

  - name: unrouted messages after a restart count, though they are as many as before
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1x40
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="broker"}
        values: -9000x14 890x20
      - series: exchanged_publishes_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 1x35
      - series: exchanged_delays_released_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 1x35
      - series: exchanged_dead_letters_total{job="exchanged", instance="broker", vhost="/", queue="jobs", outcome="unrouted"}
        values: 1x35
    alert_rule_test:
      - {alertname: ExchangedUnroutedMessages, eval_time: 15m, exp_alerts: *unrouted-messages}
      - {alertname: ExchangedUnroutedDelays, eval_time: 15m, exp_alerts: *unrouted-delays}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 15m, exp_alerts: *unrouted-dead-letters}
      - {alertname: ExchangedUnroutedMessages, eval_time: 26m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDelays, eval_time: 26m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 26m, exp_alerts: []}

  - name: old counts that return after failed scrapes or a reload are not new
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1x11 0 1x30
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="broker"}
        values: -9000x60
      - series: exchanged_vhost_up{job="exchanged", instance="broker", vhost="/"}
        values: 1x11 stale 1 0 1x30
      - series: exchanged_publishes_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x11 stale 7 stale 7x30
      - series: exchanged_delays_released_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x11 stale 7 stale 7x30
      - series: exchanged_dead_letters_total{job="exchanged", instance="broker", vhost="/", queue="jobs", outcome="unrouted"}
        values: 7x11 stale 7 stale 7x30
    alert_rule_test:
      - {alertname: ExchangedUnroutedMessages, eval_time: 22m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDelays, eval_time: 22m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 22m, exp_alerts: []}
      - {alertname: ExchangedUnroutedMessages, eval_time: 24m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDelays, eval_time: 24m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 24m, exp_alerts: []}

  - name: a backlog grows until it drains
    interval: 1m
    input_series:
      - series: exchanged_queue_ready_messages{job="exchanged", instance="broker", vhost="/", queue="jobs"}
        values: 2000+100x20 3000-200x10
    alert_rule_test:
      - {alertname: ExchangedBacklogGrowing, eval_time: 14m, exp_alerts: []}
      - alertname: ExchangedBacklogGrowing
        eval_time: 18m
        exp_alerts: &backlog-growing
          - exp_labels: {severity: warning, job: exchanged, instance: broker, vhost: /, queue: jobs}
            exp_annotations:
              summary: Queue "jobs" in / keeps growing.
              action: Add consumers, raise their prefetch, or find what slows them.
      - {alertname: ExchangedBacklogGrowing, eval_time: 25m, exp_alerts: []}

  - name: a small backlog, one burst and a queue first seen full do not grow
    interval: 1m
    input_series:
      - series: exchanged_queue_ready_messages{job="exchanged", instance="broker", vhost="/", queue="small"}
        values: 0+10x30
      - series: exchanged_queue_ready_messages{job="exchanged", instance="broker", vhost="/", queue="burst"}
        values: 0 0 50000x30
      - series: exchanged_queue_ready_messages{job="exchanged", instance="broker", vhost="/", queue="full"}
        values: _ _ 50000x30
    alert_rule_test:
      - {alertname: ExchangedBacklogGrowing, eval_time: 18m, exp_alerts: []}
      - {alertname: ExchangedBacklogGrowing, eval_time: 30m, exp_alerts: []}

  - name: messages wait for a consumer until one comes, also across a restart
    interval: 1m
    input_series:
      - series: exchanged_queue_ready_messages{job="exchanged", instance="broker", vhost="/", queue="jobs"}
        values: 5x20
      - series: exchanged_queue_consumers{job="exchanged", instance="broker", vhost="/", queue="jobs"}
        values: 0x14 1x5
      - series: exchanged_deliveries_total{job="exchanged", instance="broker", vhost="/", queue="jobs"}
        values: 40x5 0x14
    alert_rule_test:
      - {alertname: ExchangedNoConsumers, eval_time: 9m, exp_alerts: []}
      - alertname: ExchangedNoConsumers
        eval_time: 12m
        exp_alerts: &no-consumers
          - exp_labels: {severity: warning, job: exchanged, instance: broker, vhost: /, queue: jobs}
            exp_annotations:
              summary: Queue "jobs" in / has messages, and nobody takes them.
              action: Start its consumers, or unbind the queue if it is no longer needed.
      - {alertname: ExchangedNoConsumers, eval_time: 15m, exp_alerts: []}

  - name: a queue that is empty, pulled from or deleted needs no consumer
    interval: 1m
    input_series:
      - series: exchanged_queue_ready_messages{job="exchanged", instance="broker", vhost="/", queue="empty"}
        values: 0x20
      - series: exchanged_queue_consumers{job="exchanged", instance="broker", vhost="/", queue="empty"}
        values: 0x20
      - series: exchanged_deliveries_total{job="exchanged", instance="broker", vhost="/", queue="empty"}
        values: 0x20
      - series: exchanged_queue_ready_messages{job="exchanged", instance="broker", vhost="/", queue="pulled"}
        values: 5x20
      - series: exchanged_queue_consumers{job="exchanged", instance="broker", vhost="/", queue="pulled"}
        values: 0x20
      - series: exchanged_deliveries_total{job="exchanged", instance="broker", vhost="/", queue="pulled"}
        values: 0+1x20
      - series: exchanged_queue_ready_messages{job="exchanged", instance="broker", vhost="/", queue="deleted"}
        values: 5x8 stale
      - series: exchanged_queue_consumers{job="exchanged", instance="broker", vhost="/", queue="deleted"}
        values: 0x8 stale
      - series: exchanged_deliveries_total{job="exchanged", instance="broker", vhost="/", queue="deleted"}
        values: 0x8 stale
    alert_rule_test:
      - {alertname: ExchangedNoConsumers, eval_time: 12m, exp_alerts: []}
      - {alertname: ExchangedNoConsumers, eval_time: 20m, exp_alerts: []}

  - name: delays are late when a tenth are
    interval: 1m
    input_series:
      - series: exchanged_delay_lateness_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="1.0"}
        values: 0+90x15
      - series: exchanged_delay_lateness_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="10.0"}
        values: 0+100x15
      - series: exchanged_delay_lateness_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="+Inf"}
        values: 0+100x15
    alert_rule_test:
      - {alertname: ExchangedDelaysLate, eval_time: 9m, exp_alerts: []}
      - alertname: ExchangedDelaysLate
        eval_time: 13m
        exp_alerts: &delays-late
          - exp_labels: {severity: warning, job: exchanged, instance: broker, vhost: /}
            exp_annotations:
              summary: Over 1% of the delays in / end more than a second late.
              action: Check for slow commits and a busy core, and spread out due times that coincide.

  - name: what fell due during a stop is not late delays
    interval: 1m
    input_series:
      - series: exchanged_delay_lateness_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="1.0"}
        values: 0+100x4 0+100x20
      - series: exchanged_delay_lateness_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="10.0"}
        values: 0+100x4 5000+100x20
      - series: exchanged_delay_lateness_seconds_bucket{job="exchanged", instance="broker", vhost="/", le="+Inf"}
        values: 0+100x4 5000+100x20
    alert_rule_test:
      - {alertname: ExchangedDelaysLate, eval_time: 15m, exp_alerts: []}
      - {alertname: ExchangedDelaysLate, eval_time: 25m, exp_alerts: []}

  - name: a database that stays away is one alert, and a failover is none
    interval: 1m
    input_series:
      - series: exchanged_cluster_database_up{job="exchanged", instance="a"}
        values: 1 0 1 0 0 0 1
      - series: exchanged_cluster_database_up{job="exchanged", instance="b"}
        values: 1 0 1 0 0 0 1
    alert_rule_test:
      - {alertname: ExchangedDatabaseAway, eval_time: 1m, exp_alerts: []}
      - alertname: ExchangedDatabaseAway
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: exchanged}
            exp_annotations:
              summary: The database is away for 2 of the nodes.
              action: Read the cause in a node's log, and bring back PostgreSQL's primary or the way to it. No restart is needed.
      - {alertname: ExchangedDatabaseAway, eval_time: 6m, exp_alerts: []}

  - name: a virtual host that stays without an owner is one alert, and a takeover is none
    interval: 1m
    input_series:
      - series: exchanged_cluster_vhost_owner{job="exchanged", instance="a", vhost="/", node="a:7672"}
        values: 1 stale
      - series: exchanged_cluster_vhost_owner{job="exchanged", instance="b", vhost="/", node="a:7672"}
        values: 1 stale
      - series: exchanged_cluster_vhost_owner{job="exchanged", instance="a", vhost="/"}
        values: _ 0 stale _ 0 0 0
      - series: exchanged_cluster_vhost_owner{job="exchanged", instance="b", vhost="/"}
        values: _ 0 stale _ 0 0 0
      - series: exchanged_cluster_vhost_owner{job="exchanged", instance="a", vhost="/", node="b:7672"}
        values: _ _ 1 1 stale
      - series: exchanged_cluster_vhost_owner{job="exchanged", instance="b", vhost="/", node="b:7672"}
        values: _ _ 1 1 stale
    alert_rule_test:
      - {alertname: ExchangedVhostUnowned, eval_time: 1m, exp_alerts: []}
      - {alertname: ExchangedVhostUnowned, eval_time: 3m, exp_alerts: []}
      - alertname: ExchangedVhostUnowned
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: exchanged, vhost: /}
            exp_annotations:
              summary: Virtual host / has no owner.
              action: Run exchanged cluster status, and read in the nodes' logs why none claims it.

  - name: a node that stays down is one alert, and leaves no standby
    interval: 1m
    input_series:
      - series: exchanged_cluster_node_up{job="exchanged", instance="a", node="a:7672"}
        values: 1x12
      - series: exchanged_cluster_node_up{job="exchanged", instance="c", node="a:7672"}
        values: 1x12
      - series: exchanged_cluster_node_up{job="exchanged", instance="a", node="b:7672"}
        values: 1 0 1 0x7 1 1
      - series: exchanged_cluster_node_up{job="exchanged", instance="c", node="b:7672"}
        values: 1 0 1 0x7 1 1
      - series: exchanged_cluster_standby_ready{job="exchanged", instance="a", vhost="/"}
        values: 1 0 1 0x7 1 1
      - series: exchanged_cluster_standby_ready{job="exchanged", instance="c", vhost="/"}
        values: 1 0 1 0x7 1 1
    alert_rule_test:
      - {alertname: ExchangedNodeDown, eval_time: 2m, exp_alerts: []}
      - {alertname: ExchangedNoStandby, eval_time: 6m, exp_alerts: []}
      - alertname: ExchangedNodeDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: exchanged, node: "b:7672"}
            exp_annotations:
              summary: Node b:7672 has lost its lease.
              action: Start the node, or mend its way to the database. One that is gone for good is forgotten after a day.
      - alertname: ExchangedNoStandby
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, job: exchanged, vhost: /}
            exp_annotations:
              summary: Virtual host / has no ready standby.
              action: Run exchanged cluster status. Start or undrain another node, or let a new one finish its copy.
      - {alertname: ExchangedNodeDown, eval_time: 11m, exp_alerts: []}
      - {alertname: ExchangedNoStandby, eval_time: 11m, exp_alerts: []}

  - name: a cluster of one needs no standby
    interval: 1m
    input_series:
      - series: exchanged_cluster_node_up{job="exchanged", instance="a", node="a:7672"}
        values: 1x12
      - series: exchanged_cluster_standby_ready{job="exchanged", instance="a", vhost="/"}
        values: 0x12
      - series: exchanged_cluster_standby_lag_commits{job="exchanged", instance="a", vhost="/"}
        values: 0x12
    alert_rule_test:
      - {alertname: ExchangedNoStandby, eval_time: 10m, exp_alerts: []}
      - {alertname: ExchangedStandbyLagging, eval_time: 10m, exp_alerts: []}

  - name: a standby lags until it catches up
    interval: 1m
    input_series:
      - series: exchanged_cluster_standby_lag_commits{job="exchanged", instance="a", vhost="/"}
        values: 9000 40 2000+500x7 40
      - series: exchanged_cluster_standby_lag_commits{job="exchanged", instance="b", vhost="/"}
        values: 9000 40 2000+500x7 40
    alert_rule_test:
      - {alertname: ExchangedStandbyLagging, eval_time: 5m, exp_alerts: []}
      - alertname: ExchangedStandbyLagging
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: exchanged, vhost: /}
            exp_annotations:
              summary: The standby of virtual host / is far behind.
              action: Look at the standby's processor and disk, and at its link to the database.
      - {alertname: ExchangedStandbyLagging, eval_time: 10m, exp_alerts: []}

  - name: an owner that changes again and again flaps, and a rolling restart does not
    interval: 1m
    input_series:
      - series: exchanged_cluster_vhost_epoch{job="exchanged", instance="a", vhost="/"}
        values: 101+2x4 109x20 111+2x9 129x20
      - series: exchanged_cluster_vhost_epoch{job="exchanged", instance="b", vhost="/"}
        values: 101+2x4 109x20 111+2x9 129x20
    alert_rule_test:
      - {alertname: ExchangedOwnerFlapping, eval_time: 10m, exp_alerts: []}
      - alertname: ExchangedOwnerFlapping
        eval_time: 34m
        exp_alerts:
          - exp_labels: {severity: warning, job: exchanged, vhost: /}
            exp_annotations:
              summary: Virtual host / keeps changing its owner.
              action: Read in the nodes' logs why epochs end. Look for restarts, a starved node or a stalling database.
      - {alertname: ExchangedOwnerFlapping, eval_time: 52m, exp_alerts: []}

  - name: a failed copy counts for ten minutes, on its own node
    interval: 1m
    input_series:
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="a"}
        values: -9000x30
      - series: exchanged_process_start_time_seconds{job="exchanged", instance="b"}
        values: -9000x30
      - series: exchanged_cluster_copy_failures_total{job="exchanged", instance="a"}
        values: 2x4 3x20
      - series: exchanged_cluster_copy_failures_total{job="exchanged", instance="b"}
        values: 2x25
    alert_rule_test:
      - {alertname: ExchangedCopiesFailing, eval_time: 4m, exp_alerts: []}
      - alertname: ExchangedCopiesFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: exchanged, instance: a}
            exp_annotations:
              summary: a has had to make a copy anew.
              action: Read the cause in that node's log, and free space or mend its disk. It makes the copy anew by itself.
      - {alertname: ExchangedCopiesFailing, eval_time: 16m, exp_alerts: []}

  - name: a virtual host that returns to a node with its old counts has nothing new
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1x50
      - series: exchanged_publishes_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x4 stale _x20 7x20
      - series: exchanged_delays_released_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x4 stale _x20 7x20
      - series: exchanged_dead_letters_total{job="exchanged", instance="broker", vhost="/", queue="jobs", outcome="unrouted"}
        values: 7x4 stale _x20 7x20
      - series: exchanged_cluster_database_up{job="exchanged", instance="broker"}
        values: 1x50
    alert_rule_test:
      - {alertname: ExchangedUnroutedMessages, eval_time: 28m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDelays, eval_time: 28m, exp_alerts: []}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 28m, exp_alerts: []}

  - name: unrouted messages count when a virtual host returns with more of them
    interval: 1m
    input_series:
      - series: up{job="exchanged", instance="broker"}
        values: 1x50
      - series: exchanged_publishes_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x4 stale _x20 8x20
      - series: exchanged_delays_released_total{job="exchanged", instance="broker", vhost="/", exchange="orders", outcome="unrouted"}
        values: 7x4 stale _x20 8x20
      - series: exchanged_dead_letters_total{job="exchanged", instance="broker", vhost="/", queue="jobs", outcome="unrouted"}
        values: 7x4 stale _x20 8x20
      - series: exchanged_cluster_database_up{job="exchanged", instance="broker"}
        values: 1x50
    alert_rule_test:
      - {alertname: ExchangedUnroutedMessages, eval_time: 28m, exp_alerts: *unrouted-messages}
      - {alertname: ExchangedUnroutedDelays, eval_time: 28m, exp_alerts: *unrouted-delays}
      - {alertname: ExchangedUnroutedDeadLetters, eval_time: 28m, exp_alerts: *unrouted-dead-letters}

  - name: a risk in the database raises one alert for all nodes, until it is gone
    interval: 1m
    input_series:
      - series: exchanged_cluster_database_risk{job="exchanged", instance="a", risk="fsync"}
        values: 0 1x8 0x5
      - series: exchanged_cluster_database_risk{job="exchanged", instance="b", risk="fsync"}
        values: 0 1x8 0x5
      - series: exchanged_cluster_database_risk{job="exchanged", instance="a", risk="full_page_writes"}
        values: 0x15
    alert_rule_test:
      - {alertname: ExchangedDatabaseUnsafe, eval_time: 5m, exp_alerts: []}
      - alertname: ExchangedDatabaseUnsafe
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: exchanged, risk: fsync}
            exp_annotations:
              summary: The database could lose confirmed messages because of fsync.
              action: Correct what the warning in a node's log names. No restart of the nodes is needed.
      - {alertname: ExchangedDatabaseUnsafe, eval_time: 11m, exp_alerts: []}

  - name: a copy that is set aside raises an alert at once, until it is deleted
    interval: 1m
    input_series:
      - series: exchanged_cluster_copies_set_aside{job="exchanged", instance="a"}
        values: 0x2 1x60 0x5
      - series: exchanged_cluster_copies_set_aside{job="exchanged", instance="b"}
        values: 0x70
    alert_rule_test:
      - {alertname: ExchangedDatabaseWentBackwards, eval_time: 2m, exp_alerts: []}
      - alertname: ExchangedDatabaseWentBackwards
        eval_time: 3m
        exp_alerts: &went-backwards
          - exp_labels: {severity: critical, job: exchanged, instance: a}
            exp_annotations:
              summary: The database has lost commits, and a has a copy of them.
              action: Run exchanged cluster recover on the copy that the node's log names, then delete that copy.
      - {alertname: ExchangedDatabaseWentBackwards, eval_time: 60m, exp_alerts: *went-backwards}
      - {alertname: ExchangedDatabaseWentBackwards, eval_time: 65m, exp_alerts: []}

  - name: clusters are judged apart
    interval: 1m
    input_series:
      - series: exchanged_cluster_vhost_owner{job="exchanged", cluster="main", instance="a", vhost="/"}
        values: 0x5
      - series: exchanged_cluster_vhost_owner{job="exchanged", cluster="other", instance="b", vhost="/", node="b:7672"}
        values: 1x5
    alert_rule_test:
      - alertname: ExchangedVhostUnowned
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: exchanged, cluster: main, vhost: /}
            exp_annotations:
              summary: Virtual host / has no owner.
              action: Run exchanged cluster status, and read in the nodes' logs why none claims it.
