# Every metric names its fleet, so these rules need no particular job name or relabelling. A stage counts as
# missing for a day after its fleet was last seen. Test a change with: promtool test rules alerts_test.yml
groups:
  - name: foreshard-serving
    rules:
      - alert: ForeshardNodeDown
        expr: max by (fleet, node) (foreshard_ingest_node_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Node {{ $labels.node }} of fleet {{ $labels.fleet }} does not answer.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnodedown
      - alert: ForeshardNodeIsReplica
        expr: max by (fleet, node) (foreshard_ingest_node_is_replica) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Node {{ $labels.node }} of fleet {{ $labels.fleet }} has turned into a replica, and takes no writes.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnodeisreplica
      - alert: ForeshardNoProxy
        expr: max by (fleet) (last_over_time(foreshard_proxy_clients[1d])) unless on (fleet) foreshard_proxy_clients
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Fleet {{ $labels.fleet }} had proxies, and has none.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnoproxy
      - alert: ForeshardCommandsFailing
        expr: |
          sum by (fleet) (rate(foreshard_proxy_failures_total[5m]))
            / sum by (fleet) (rate(foreshard_proxy_commands_total[5m])) > 0.001
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No node answers {{ $value | humanizePercentage }} of the commands of fleet {{ $labels.fleet }}.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardcommandsfailing

  - name: foreshard-processes
    rules:
      - alert: ForeshardProcessDown
        expr: last_over_time(foreshard_ready[1d]) and on (job, instance) up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.stage }} at {{ $labels.instance }} cannot be scraped.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardprocessdown
      - alert: ForeshardNotReady
        expr: foreshard_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.stage }} at {{ $labels.instance }} is not ready.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnotready
      - alert: ForeshardStageMissing
        expr: max by (fleet) (last_over_time(foreshard_ready[1d])) unless on (fleet) foreshard_ingest_events_total
        for: 10m
        labels: {severity: warning, stage: ingest}
        annotations:
          summary: Fleet {{ $labels.fleet }} has no ingest stage.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardstagemissing
      - alert: ForeshardStageMissing
        expr: max by (fleet) (last_over_time(foreshard_ready[1d])) unless on (fleet) foreshard_analyzer_partitions > 0
        for: 10m
        labels: {severity: warning, stage: analyzer}
        annotations:
          summary: Fleet {{ $labels.fleet }} has no analyzer at work.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardstagemissing
      - alert: ForeshardStageMissing
        expr: max by (fleet) (last_over_time(foreshard_ready[1d])) unless on (fleet) foreshard_planner_active == 1
        for: 10m
        labels: {severity: warning, stage: planner}
        annotations:
          summary: Fleet {{ $labels.fleet }} has no active planner.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardstagemissing
      - alert: ForeshardBehindControlLog
        expr: foreshard_epoch < on (fleet) group_left max by (fleet) (foreshard_epoch offset 2m)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.stage }} at {{ $labels.instance }} has an old placement.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardbehindcontrollog
      - alert: ForeshardNoSentinel
        expr: foreshard_nodes_without_sentinel > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} of fleet {{ $labels.fleet }} hears from no Sentinel with a quorum for some nodes."
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnosentinel

  - name: foreshard-moves
    rules:
      - alert: ForeshardNoMigrator
        expr: max by (fleet) (foreshard_fleet_pending_moves) > 0 unless on (fleet) foreshard_migrator_nodes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Fleet {{ $labels.fleet }} has moves pending, and no migrator.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnomigrator
      - alert: ForeshardMoveInTrouble
        expr: max by (fleet) (foreshard_fleet_troubled_moves) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Fleet {{ $labels.fleet }} has a move that is held up.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardmoveintrouble
      - alert: ForeshardMovesAborting
        expr: round(sum by (fleet) (increase(foreshard_fleet_moves_total{outcome="aborted"}[1h]))) >= 3
        labels: {severity: warning}
        annotations:
          summary: Fleet {{ $labels.fleet }} has had {{ $value }} moves aborted in an hour.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardmovesaborting
      - alert: ForeshardCopyMismatch
        expr: sum by (fleet) (increase(foreshard_migrator_mismatches_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A move in fleet {{ $labels.fleet }} found a copy to differ from its source.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardcopymismatch
      - alert: ForeshardLongFreeze
        expr: |
          sum by (fleet) (increase(foreshard_migrator_freeze_seconds_count[30m]))
            - sum by (fleet) (increase(foreshard_migrator_freeze_seconds_bucket{le="0.512"}[30m])) > 0.5
        labels: {severity: warning}
        annotations:
          summary: A freeze in fleet {{ $labels.fleet }} held clients for over half a second.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardlongfreeze
      - alert: ForeshardMovesSlowClients
        expr: |
          histogram_quantile(0.99, sum by (fleet, le) (rate(foreshard_proxy_command_seconds_bucket{moves="running"}[5m]))) > 0.025
            unless histogram_quantile(0.99, sum by (fleet, le) (rate(foreshard_proxy_command_seconds_bucket{moves="none"}[6h]))) > 0.0125
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Moves raise the 99th percentile of fleet {{ $labels.fleet }} to {{ $value | humanizeDuration }}.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardmovesslowclients
      - alert: ForeshardLeftPaused
        expr: max by (fleet) (foreshard_fleet_paused) == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: Fleet {{ $labels.fleet }} has been paused for six hours.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardleftpaused

  - name: foreshard-planning
    rules:
      - alert: ForeshardNodeNearCapacity
        expr: min by (fleet, node) (foreshard_planner_node_time_to_capacity_seconds) < 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} of fleet {{ $labels.fleet }} is at its capacity, or will be within an hour.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnodenearcapacity
      - alert: ForeshardNodeNearLimit
        expr: |
          max by (fleet, node, resource) (foreshard_planner_node_resource_use / foreshard_planner_node_resource_limit) >= 0.9
            unless on (fleet, node, resource) label_replace(foreshard_planner_node_cache == 1, "resource", "memory", "", "")
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} of fleet {{ $labels.fleet }} uses {{ $value | humanizePercentage }} of its limit of {{ $labels.resource }}.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnodenearlimit
      - alert: ForeshardFleetTooSmall
        expr: min by (fleet, resource) (foreshard_planner_time_to_capacity_seconds) < 86400
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Within a day, fleet {{ $labels.fleet }} is too small for its {{ $labels.resource }}, however it is balanced.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardfleettoosmall
      - alert: ForeshardImbalanced
        expr: |
          max by (fleet, resource) (foreshard_planner_resource_imbalance_ratio and foreshard_planner_resource_weight_ratio >= 0.5)
            > on (fleet) group_left 1.2 * max by (fleet) (foreshard_planner_threshold_ratio)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The busiest node of fleet {{ $labels.fleet }} has {{ printf "%.2f" $value }} times its share of {{ $labels.resource }}.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardimbalanced
      - alert: ForeshardAutoStopped
        expr: max by (fleet) (foreshard_planner_auto_stopped) == 1
        labels: {severity: warning}
        annotations:
          summary: Two plans in a row made fleet {{ $labels.fleet }} worse, so its plans now wait for approval.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardautostopped
      - alert: ForeshardWebhookFailing
        expr: sum by (fleet) (increase(foreshard_planner_webhook_posts_total{outcome="dropped"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Messages about the plans of fleet {{ $labels.fleet }} do not reach its webhook.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardwebhookfailing
      - alert: ForeshardNodesPartlyMeasured
        expr: count by (fleet) (max by (fleet, node) (foreshard_planner_node_measurement_gaps) > 0)
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Some of the load of {{ $value }} nodes of fleet {{ $labels.fleet }} cannot be measured.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnodespartlymeasured
      - alert: ForeshardNotPlanning
        expr: max by (fleet) (foreshard_planner_cause{cause=~"stale|catching-up|no-load"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The planner of fleet {{ $labels.fleet }} has no fresh load to plan from.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnotplanning
      - alert: ForeshardForecastOff
        expr: min by (fleet) (foreshard_planner_forecast_coverage_ratio) < 0.5
        for: 6h
        labels: {severity: info}
        annotations:
          summary: Under half the loads of fleet {{ $labels.fleet }} fall within their 80% intervals.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardforecastoff

  - name: foreshard-events
    rules:
      - alert: ForeshardAnalyzersLagging
        expr: |
          sum by (fleet) (foreshard_analyzer_lag_records) > 1000
            and sum by (fleet) (foreshard_analyzer_lag_records) >= sum by (fleet) (foreshard_analyzer_lag_records offset 10m)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The analyzers of fleet {{ $labels.fleet }} are {{ $value }} records behind, and not catching up.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardanalyzerslagging
      - alert: ForeshardEventsInNoWindow
        expr: |
          sum by (fleet, reason) (rate(foreshard_analyzer_dropped_events_total[5m]))
            > on (fleet) group_left 0.01 * sum by (fleet) (rate(foreshard_analyzer_events_total[5m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the events of fleet {{ $labels.fleet }} are dropped as {{ $labels.reason }}.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardeventsinnowindow
      - alert: ForeshardEventsLost
        expr: |
          sum by (fleet) (rate(foreshard_proxy_events_total{outcome="dropped"}[10m])) > 0
            or sum by (fleet) (rate(foreshard_tap_dropped_events_total[10m])) > 0
            or sum by (fleet) (rate(foreshard_analyzer_lost_records_total[1h])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Events of fleet {{ $labels.fleet }} do not reach the analyzers.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardeventslost
      - alert: ForeshardDeadLetters
        expr: |
          sum by (fleet) (increase(foreshard_ingest_dead_letters_total[1h])) > 0
            or sum by (fleet) (increase(foreshard_analyzer_dead_letters_total[1h])) > 0
        labels: {severity: info}
        annotations:
          summary: Fleet {{ $labels.fleet }} is sent records that cannot be read.
          runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foresharddeadletters
