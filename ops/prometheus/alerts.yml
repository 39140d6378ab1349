# docs/monitoring.md explains these. After a change: promtool test rules alerts.test.yml
groups:
  - name: exchanged-daemon
    rules:
      - alert: ExchangedDown
        expr: up{job="exchanged"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} cannot be scraped.'
          action: Start the daemon. If it runs, read the error on the targets page of Prometheus.

      # Without a target there is no `up` to be 0, and every other rule is silent.
      - alert: ExchangedNotScraped
        expr: absent(up{job="exchanged"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no target in the job "exchanged".
          action: Check the job's name and its service discovery.

      - alert: ExchangedReloadFailed
        expr: exchanged_settings_reload_ok == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} still uses its earlier users or certificates.'
          action: Correct the file that the daemon's log names, before the next restart.

  - name: exchanged-store
    rules:
      - alert: ExchangedStoreDamaged
        expr: exchanged_vhost_damaged == 1
        labels: {severity: critical}
        annotations:
          summary: 'The store of virtual host {{ $labels.vhost }} is damaged.'
          action: Stop the daemon, then run exchanged restore or exchanged repair.

      - alert: ExchangedVhostDown
        expr: exchanged_vhost_up == 0 unless exchanged_vhost_damaged == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'Virtual host {{ $labels.vhost }} does not serve.'
          action: Read why in the daemon's log. It serves again by itself once its store opens.

      # A reload after a failed commit is usually over before a scrape sees it.
      - alert: ExchangedCommitsFailing
        expr: |
          increase(exchanged_commit_failures_total[10m]) > 0
          or exchanged_commit_failures_total > 0
            and on (job, instance) time() - exchanged_process_start_time_seconds < 600
        labels: {severity: critical}
        annotations:
          summary: 'Virtual host {{ $labels.vhost }} has failed to write to its store.'
          action: Free space or mend the disk. No restart is needed.

      - alert: ExchangedSlowCommits
        expr: histogram_quantile(0.99, rate(exchanged_commit_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'Over 1% of the commits of virtual host {{ $labels.vhost }} take over 250 ms.'
          action: Look at the disk's latency, and at what else writes to it.

      # Virtual hosts share a disk, so there is one alert for each daemon. A virtual host that is
      # down reports 0 bytes free.
      - alert: ExchangedDiskLow
        expr: |
          min by (job, instance) (
            exchanged_disk_room_bytes - exchanged_disk_min_free_bytes and exchanged_vhost_up == 1
          ) < 2^30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} is within 1 GiB of refusing publishes.'
          action: Add disk space, consume or purge a backlog, or lower --retain-bytes.

      # At --min-free the daemon drops history to free space, so the gauge oscillates.
      - alert: ExchangedDiskFull
        expr: |
          min by (job, instance) (
            exchanged_disk_room_bytes - exchanged_disk_min_free_bytes and exchanged_vhost_up == 1
          ) < 0
          or sum by (job, instance) (increase(exchanged_refusals_total{reason="DISK_LOW"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} refuses publishes for lack of disk space.'
          action: Free space, consume or purge. Publishes are then taken again.

  - name: exchanged-messages
    rules:
      # increase() misses what was counted before a series' first scrape, and misses a restart after
      # which the count is no lower. So the three rules for unrouted messages also use the whole
      # count of a series that appeared while Prometheus was watching, and of a daemon that just
      # started. A virtual host that returns to a node may bring its old count back, which must not
      # fire the alert.
      - alert: ExchangedUnroutedMessages
        expr: |
          increase(exchanged_publishes_total{outcome="unrouted"}[10m]) > 0
          or exchanged_publishes_total{outcome="unrouted"} > 0
            unless exchanged_publishes_total offset 10m
            unless (
              exchanged_publishes_total
                == last_over_time(exchanged_publishes_total{outcome="unrouted"}[1d] offset 10m)
              and on (job, instance) exchanged_cluster_database_up
            )
            unless on (job, instance, vhost) exchanged_vhost_up offset 10m == 0
            and on (job, instance) up offset 10m == 1
          or exchanged_publishes_total{outcome="unrouted"} > 0
            and on (job, instance) time() - exchanged_process_start_time_seconds < 600
        labels: {severity: warning}
        annotations:
          summary: 'Messages to exchange "{{ $labels.exchange }}" in {{ $labels.vhost }} reached no queue.'
          action: &unrouted >-
            See exchanged log --outcome unrouted, mend the binding, then run exchanged replay --outcome unrouted --since TIME.

      - alert: ExchangedUnroutedDelays
        expr: |
          increase(exchanged_delays_released_total{outcome="unrouted"}[10m]) > 0
          or exchanged_delays_released_total{outcome="unrouted"} > 0
            unless exchanged_delays_released_total offset 10m
            unless (
              exchanged_delays_released_total
                == last_over_time(exchanged_delays_released_total{outcome="unrouted"}[1d] offset 10m)
              and on (job, instance) exchanged_cluster_database_up
            )
            unless on (job, instance, vhost) exchanged_vhost_up offset 10m == 0
            and on (job, instance) up offset 10m == 1
          or exchanged_delays_released_total{outcome="unrouted"} > 0
            and on (job, instance) time() - exchanged_process_start_time_seconds < 600
        labels: {severity: warning}
        annotations:
          summary: 'Messages that fell due in exchange "{{ $labels.exchange }}" in {{ $labels.vhost }} reached no queue.'
          action: *unrouted

      - alert: ExchangedUnroutedDeadLetters
        expr: |
          increase(exchanged_dead_letters_total{outcome="unrouted"}[10m]) > 0
          or exchanged_dead_letters_total{outcome="unrouted"} > 0
            unless exchanged_dead_letters_total offset 10m
            unless (
              exchanged_dead_letters_total
                == last_over_time(exchanged_dead_letters_total{outcome="unrouted"}[1d] offset 10m)
              and on (job, instance) exchanged_cluster_database_up
            )
            unless on (job, instance, vhost) exchanged_vhost_up offset 10m == 0
            and on (job, instance) up offset 10m == 1
          or exchanged_dead_letters_total{outcome="unrouted"} > 0
            and on (job, instance) time() - exchanged_process_start_time_seconds < 600
        labels: {severity: warning}
        annotations:
          summary: 'Dead letters of queue "{{ $labels.queue }}" in {{ $labels.vhost }} reached no queue.'
          action: *unrouted

      # The wait is longer than the window, so one burst does not count as growth.
      - alert: ExchangedBacklogGrowing
        expr: exchanged_queue_ready_messages > 1000 and delta(exchanged_queue_ready_messages[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'Queue "{{ $labels.queue }}" in {{ $labels.vhost }} keeps growing.'
          action: Add consumers, raise their prefetch, or find what slows them.

      # Programs that pull have no subscription, but they do take deliveries.
      - alert: ExchangedNoConsumers
        expr: |
          exchanged_queue_ready_messages > 0
          and exchanged_queue_consumers == 0
          unless increase(exchanged_deliveries_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'Queue "{{ $labels.queue }}" in {{ $labels.vhost }} has messages, and nobody takes them.'
          action: Start its consumers, or unbind the queue if it is no longer needed.

      # Likewise, the messages that fell due while the daemon was stopped are only one burst.
      - alert: ExchangedDelaysLate
        expr: histogram_quantile(0.99, rate(exchanged_delay_lateness_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'Over 1% of the delays in {{ $labels.vhost }} end more than a second late.'
          action: Check for slow commits and a busy core, and spread out due times that coincide.

  # Every node reports the whole cluster, so these join the nodes' reports into one alert. The
  # label `cluster` is from the scrape configuration, and is needed only to tell clusters apart.
  - name: exchanged-cluster
    rules:
      - alert: ExchangedDatabaseAway
        expr: count by (job, cluster) (exchanged_cluster_database_up == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'The database is away for {{ $value }} of the nodes.'
          action: Read the cause in a node's log, and bring back PostgreSQL's primary or the way to it. No restart is needed.

      # The gauge counts copies on the node's disk, so a restart does not clear the alert.
      - alert: ExchangedDatabaseWentBackwards
        expr: exchanged_cluster_copies_set_aside > 0
        labels: {severity: critical}
        annotations:
          summary: 'The database has lost commits, and {{ $labels.instance }} has a copy of them.'
          action: Run exchanged cluster recover on the copy that the node's log names, then delete that copy.

      - alert: ExchangedDatabaseUnsafe
        expr: max by (job, cluster, risk) (exchanged_cluster_database_risk) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The database could lose confirmed messages because of {{ $labels.risk }}.'
          action: Correct what the warning in a node's log names. No restart of the nodes is needed.

      - alert: ExchangedVhostUnowned
        expr: max by (job, cluster, vhost) (exchanged_cluster_vhost_owner) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'Virtual host {{ $labels.vhost }} has no owner.'
          action: Run exchanged cluster status, and read in the nodes' logs why none claims it.

      - alert: ExchangedNodeDown
        expr: max by (job, cluster, node) (exchanged_cluster_node_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'Node {{ $labels.node }} has lost its lease.'
          action: Start the node, or mend its way to the database. One that is gone for good is forgotten after a day.

      # Nodes that are down are counted too, so a cluster of two is not mistaken for a cluster of
      # one.
      - alert: ExchangedNoStandby
        expr: |
          max by (job, cluster, vhost) (exchanged_cluster_standby_ready) == 0
          and on (job, cluster)
            count by (job, cluster) (max by (job, cluster, node) (exchanged_cluster_node_up)) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Virtual host {{ $labels.vhost }} has no ready standby.'
          action: Run exchanged cluster status. Start or undrain another node, or let a new one finish its copy.

      - alert: ExchangedStandbyLagging
        expr: min by (job, cluster, vhost) (exchanged_cluster_standby_lag_commits) > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The standby of virtual host {{ $labels.vhost }} is far behind.'
          action: Look at the standby's processor and disk, and at its link to the database.

      # A hand-over takes two epochs, and a rolling restart has a few.
      - alert: ExchangedOwnerFlapping
        expr: |
          max by (job, cluster, vhost) (max_over_time(exchanged_cluster_vhost_epoch[15m]))
          - min by (job, cluster, vhost) (min_over_time(exchanged_cluster_vhost_epoch[15m])) > 10
        labels: {severity: warning}
        annotations:
          summary: 'Virtual host {{ $labels.vhost }} keeps changing its owner.'
          action: Read in the nodes' logs why epochs end. Look for restarts, a starved node or a stalling database.

      - alert: ExchangedCopiesFailing
        expr: |
          increase(exchanged_cluster_copy_failures_total[10m]) > 0
          or exchanged_cluster_copy_failures_total > 0
            and on (job, instance) time() - exchanged_process_start_time_seconds < 600
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} has had to make a copy anew.'
          action: Read the cause in that node's log, and free space or mend its disk. It makes the copy anew by itself.
