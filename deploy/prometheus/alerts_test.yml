# Each alert must be silent at first, and then fire for some fleets and not for those that come close.
rule_files: [alerts.yml]
tests:
  - name: ForeshardNodeDown # one missed poll is not an outage
    interval: 1m
    input_series:
      - {series: 'foreshard_ingest_node_up{fleet="bad", node="a"}', values: 1 1 0x10}
      - {series: 'foreshard_ingest_node_up{fleet="bad", node="b"}', values: 1x12}
      - {series: 'foreshard_ingest_node_up{fleet="good", node="a"}', values: 1 1 1 1 1 0 1}
    promql_expr_test:
      - eval_time: 2m
        expr: &NodeDown sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNodeDown", alertstate="firing"})
      - eval_time: 5m
        expr: *NodeDown
        exp_samples:
          - {labels: '{fleet="bad", node="a"}', value: 1}
    alert_rule_test:
      - eval_time: 5m
        alertname: ForeshardNodeDown
        exp_alerts:
          - exp_labels: {fleet: bad, node: a, severity: critical}
            exp_annotations:
              summary: Node a of fleet bad does not answer.
              runbook_url: https://github.com/foreshard/foreshard/blob/main/docs/runbook.md#foreshardnodedown

  - name: ForeshardNodeIsReplica # a failover that is followed at once is none
    interval: 1m
    input_series:
      - {series: 'foreshard_ingest_node_is_replica{fleet="bad", node="a"}', values: 0 0 1x10}
      - {series: 'foreshard_ingest_node_is_replica{fleet="good", node="a"}', values: 0 0 0 0 0 1 0}
    promql_expr_test:
      - eval_time: 2m
        expr: &NodeIsReplica sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNodeIsReplica", alertstate="firing"})
      - eval_time: 5m
        expr: *NodeIsReplica
        exp_samples:
          - {labels: '{fleet="bad", node="a"}', value: 1}

  - name: ForeshardNoProxy # a cluster never had one
    interval: 1m
    input_series:
      - {series: 'foreshard_proxy_clients{fleet="bad"}', values: 3 3 stale}
      - {series: 'foreshard_proxy_clients{fleet="good", instance="old"}', values: 3 3 stale}
      - {series: 'foreshard_proxy_clients{fleet="good", instance="new"}', values: 0x10}
      - {series: 'foreshard_ready{fleet="cluster"}', values: 1x10}
    promql_expr_test:
      - eval_time: 3m
        expr: &NoProxy sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNoProxy", alertstate="firing"})
      - eval_time: 5m
        expr: *NoProxy
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardCommandsFailing
    interval: 1m
    input_series:
      - {series: 'foreshard_proxy_commands_total{fleet="bad"}', values: 0+10000x20}
      - {series: 'foreshard_proxy_failures_total{fleet="bad", outcome="unsent"}', values: 0+20x20}
      - {series: 'foreshard_proxy_commands_total{fleet="good"}', values: 0+10000x20}
      - {series: 'foreshard_proxy_failures_total{fleet="good", outcome="unsent"}', values: 0+5x20}
      - {series: 'foreshard_proxy_commands_total{fleet="idle"}', values: 0x20}
      - {series: 'foreshard_proxy_failures_total{fleet="idle", outcome="unsent"}', values: 0x20}
    promql_expr_test:
      - eval_time: 4m
        expr: &CommandsFailing sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardCommandsFailing", alertstate="firing"})
      - eval_time: 10m
        expr: *CommandsFailing
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardProcessDown # other software's targets and finished jobs are not
    interval: 1m
    input_series:
      - {series: 'foreshard_ready{fleet="bad", job="pods", instance="p", stage="planner"}', values: 1 1 stale}
      - {series: 'up{job="pods", instance="p"}', values: 1 1 0x10}
      - {series: 'up{job="pods", instance="other"}', values: 0x12}
      - {series: 'foreshard_ready{fleet="good", job="pods", instance="job", stage="migrator"}', values: 1 1 stale}
      - {series: 'up{job="pods", instance="job"}', values: 1 1 0 stale}
    promql_expr_test:
      - eval_time: 5m
        expr: &ProcessDown sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardProcessDown", alertstate="firing"})
      - eval_time: 8m
        expr: *ProcessDown
        exp_samples:
          - {labels: '{fleet="bad", job="pods", instance="p", stage="planner"}', value: 1}

  - name: ForeshardNotReady
    interval: 1m
    input_series:
      - {series: 'foreshard_ready{fleet="bad", stage="analyzer"}', values: 0x20}
      - {series: 'foreshard_ready{fleet="good", stage="analyzer"}', values: 0x8 1x11}
    promql_expr_test:
      - eval_time: 9m
        expr: &NotReady sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNotReady", alertstate="firing"})
      - eval_time: 12m
        expr: *NotReady
        exp_samples:
          - {labels: '{fleet="bad", stage="analyzer"}', value: 1}

  - name: ForeshardStageMissing # standing by is not being there
    interval: 1m
    input_series:
      - {series: 'foreshard_ready{fleet="bad"}', values: 1x30}
      - {series: 'foreshard_planner_active{fleet="bad"}', values: 0x30}
      - {series: 'foreshard_analyzer_partitions{fleet="bad"}', values: 0x30}
      - {series: 'foreshard_ready{fleet="gone"}', values: 1 stale}
      - {series: 'foreshard_ready{fleet="good"}', values: 1x30}
      - {series: 'foreshard_planner_active{fleet="good", instance="1"}', values: 1x30}
      - {series: 'foreshard_planner_active{fleet="good", instance="2"}', values: 0x30}
      - {series: 'foreshard_analyzer_partitions{fleet="good"}', values: 4x30}
      - {series: 'foreshard_ingest_events_total{fleet="good"}', values: 0x30}
    promql_expr_test:
      - eval_time: 9m
        expr: &StageMissing sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardStageMissing", alertstate="firing"})
      - eval_time: 20m
        expr: *StageMissing
        exp_samples:
          - {labels: '{fleet="bad", stage="ingest"}', value: 1}
          - {labels: '{fleet="bad", stage="analyzer"}', value: 1}
          - {labels: '{fleet="bad", stage="planner"}', value: 1}
          - {labels: '{fleet="gone", stage="ingest"}', value: 1}
          - {labels: '{fleet="gone", stage="analyzer"}', value: 1}
          - {labels: '{fleet="gone", stage="planner"}', value: 1}

  - name: ForeshardBehindControlLog # being scraped a moment earlier is not
    interval: 1m
    input_series:
      - {series: 'foreshard_epoch{fleet="bad", stage="proxy"}', values: 4x20}
      - {series: 'foreshard_epoch{fleet="bad", stage="planner"}', values: 4 6x19}
      - {series: 'foreshard_epoch{fleet="good", stage="proxy"}', values: 0+2x20}
      - {series: 'foreshard_epoch{fleet="good", stage="planner"}', values: 1+2x20}
    promql_expr_test:
      - eval_time: 6m
        expr: &BehindControlLog sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardBehindControlLog", alertstate="firing"})
      - eval_time: 12m
        expr: *BehindControlLog
        exp_samples:
          - {labels: '{fleet="bad", stage="proxy"}', value: 1}

  - name: ForeshardNoSentinel # Sentinels may restart
    interval: 1m
    input_series:
      - {series: 'foreshard_nodes_without_sentinel{fleet="bad", instance="proxy"}', values: 0 2x10}
      - {series: 'foreshard_nodes_without_sentinel{fleet="good", instance="proxy"}', values: 0x6 1 1 0}
    promql_expr_test:
      - eval_time: 4m
        expr: &NoSentinel sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNoSentinel", alertstate="firing"})
      - eval_time: 8m
        expr: *NoSentinel
        exp_samples:
          - {labels: '{fleet="bad", instance="proxy"}', value: 1}

  - name: ForeshardNoMigrator # a job that starts in time will do
    interval: 1m
    input_series:
      - {series: 'foreshard_fleet_pending_moves{fleet="bad"}', values: 2x30}
      - {series: 'foreshard_fleet_pending_moves{fleet="good"}', values: 2x30}
      - {series: 'foreshard_migrator_nodes{fleet="good"}', values: _x6 3x23}
      - {series: 'foreshard_fleet_pending_moves{fleet="idle"}', values: 0x30}
    promql_expr_test:
      - eval_time: 14m
        expr: &NoMigrator sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNoMigrator", alertstate="firing"})
      - eval_time: 20m
        expr: *NoMigrator
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardMoveInTrouble
    interval: 1m
    input_series:
      - {series: 'foreshard_fleet_troubled_moves{fleet="bad"}', values: 1x30}
      - {series: 'foreshard_fleet_troubled_moves{fleet="good"}', values: 1x5 0x24}
    promql_expr_test:
      - eval_time: 14m
        expr: &MoveInTrouble sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardMoveInTrouble", alertstate="firing"})
      - eval_time: 20m
        expr: *MoveInTrouble
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardMovesAborting # two are not many, and cancelled ones do not count
    interval: 1m
    input_series:
      - {series: 'foreshard_fleet_moves_total{fleet="bad", outcome="aborted"}', values: 0x30 3x60}
      - {series: 'foreshard_fleet_moves_total{fleet="good", outcome="aborted"}', values: 0x30 2x60}
      - {series: 'foreshard_fleet_moves_total{fleet="good", outcome="cancelled"}', values: 0x30 9x60}
    promql_expr_test:
      - eval_time: 30m
        expr: &MovesAborting sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardMovesAborting", alertstate="firing"})
      - eval_time: 70m
        expr: *MovesAborting
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardCopyMismatch
    interval: 1m
    input_series:
      - {series: 'foreshard_migrator_mismatches_total{fleet="bad"}', values: 0x5 1x5}
      - {series: 'foreshard_migrator_mismatches_total{fleet="good"}', values: 0x11}
    promql_expr_test:
      - eval_time: 5m
        expr: &CopyMismatch sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardCopyMismatch", alertstate="firing"})
      - eval_time: 8m
        expr: *CopyMismatch
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardLongFreeze
    interval: 1m
    input_series:
      - {series: 'foreshard_migrator_freeze_seconds_count{fleet="bad"}', values: 0x5 2x5}
      - {series: 'foreshard_migrator_freeze_seconds_bucket{fleet="bad", le="0.512"}', values: 0x5 1x5}
      - {series: 'foreshard_migrator_freeze_seconds_count{fleet="good"}', values: 0x5 7x5}
      - {series: 'foreshard_migrator_freeze_seconds_bucket{fleet="good", le="0.512"}', values: 0x5 7x5}
    promql_expr_test:
      - eval_time: 5m
        expr: &LongFreeze sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardLongFreeze", alertstate="firing"})
      - eval_time: 8m
        expr: *LongFreeze
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardMovesSlowClients # clients that are always slow are not slowed by moves
    interval: 1m
    input_series:
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="bad", moves="running", le="0.0016"}', values: 0+90x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="bad", moves="running", le="0.1024"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="bad", moves="running", le="+Inf"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="bad", moves="none", le="0.0016"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="bad", moves="none", le="0.1024"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="bad", moves="none", le="+Inf"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="good", moves="running", le="0.0016"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="good", moves="running", le="0.1024"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="good", moves="running", le="+Inf"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="slow", moves="running", le="0.0016"}', values: 0+90x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="slow", moves="running", le="0.1024"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="slow", moves="running", le="+Inf"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="slow", moves="none", le="0.0016"}', values: 0+90x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="slow", moves="none", le="0.1024"}', values: 0+100x60}
      - {series: 'foreshard_proxy_command_seconds_bucket{fleet="slow", moves="none", le="+Inf"}', values: 0+100x60}
    promql_expr_test:
      - eval_time: 9m
        expr: &MovesSlowClients sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardMovesSlowClients", alertstate="firing"})
      - eval_time: 15m
        expr: *MovesSlowClients
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardLeftPaused
    interval: 1m
    input_series:
      - {series: 'foreshard_fleet_paused{fleet="bad"}', values: 1x400}
      - {series: 'foreshard_fleet_paused{fleet="good"}', values: 1x300 0x99}
    promql_expr_test:
      - eval_time: 5h
        expr: &LeftPaused sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardLeftPaused", alertstate="firing"})
      - eval_time: 6h10m
        expr: *LeftPaused
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardNodeNearCapacity
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_node_time_to_capacity_seconds{fleet="bad", node="a"}', values: 3000-60x20}
      - {series: 'foreshard_planner_node_time_to_capacity_seconds{fleet="good", node="a"}', values: 9000-60x20}
    promql_expr_test:
      - eval_time: 9m
        expr: &NodeNearCapacity sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNodeNearCapacity", alertstate="firing"})
      - eval_time: 12m
        expr: *NodeNearCapacity
        exp_samples:
          - {labels: '{fleet="bad", node="a"}', value: 1}

  - name: ForeshardNodeNearLimit # a cache may fill its memory, and nothing else
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_node_resource_use{fleet="bad", node="a", resource="memory"}', values: 96x20}
      - {series: 'foreshard_planner_node_resource_limit{fleet="bad", node="a", resource="memory"}', values: 100x20}
      - {series: 'foreshard_planner_node_cache{fleet="bad", node="a"}', values: 0x20}
      - {series: 'foreshard_planner_node_resource_use{fleet="bad", node="b", resource="memory"}', values: 100x20}
      - {series: 'foreshard_planner_node_resource_limit{fleet="bad", node="b", resource="memory"}', values: 100x20}
      - {series: 'foreshard_planner_node_resource_use{fleet="bad", node="b", resource="cpu"}', values: 0.95x20}
      - {series: 'foreshard_planner_node_resource_limit{fleet="bad", node="b", resource="cpu"}', values: 1x20}
      - {series: 'foreshard_planner_node_cache{fleet="bad", node="b"}', values: 1x20}
      - {series: 'foreshard_planner_node_resource_use{fleet="good", node="a", resource="memory"}', values: 85x20}
      - {series: 'foreshard_planner_node_resource_limit{fleet="good", node="a", resource="memory"}', values: 100x20}
    promql_expr_test:
      - eval_time: 9m
        expr: &NodeNearLimit sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNodeNearLimit", alertstate="firing"})
      - eval_time: 12m
        expr: *NodeNearLimit
        exp_samples:
          - {labels: '{fleet="bad", node="a", resource="memory"}', value: 1}
          - {labels: '{fleet="bad", node="b", resource="cpu"}', value: 1}

  - name: ForeshardFleetTooSmall
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_time_to_capacity_seconds{fleet="bad", resource="memory"}', values: 80000-60x40}
      - {series: 'foreshard_planner_time_to_capacity_seconds{fleet="good", resource="memory"}', values: 90000-60x40}
    promql_expr_test:
      - eval_time: 29m
        expr: &FleetTooSmall sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardFleetTooSmall", alertstate="firing"})
      - eval_time: 35m
        expr: *FleetTooSmall
        exp_samples:
          - {labels: '{fleet="bad", resource="memory"}', value: 1}

  - name: ForeshardImbalanced # plans may leave a resource uneven that hardly counts
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_resource_imbalance_ratio{fleet="bad", resource="cpu"}', values: 1.4x70}
      - {series: 'foreshard_planner_resource_weight_ratio{fleet="bad", resource="cpu"}', values: 1x70}
      - {series: 'foreshard_planner_threshold_ratio{fleet="bad"}', values: 1.04x70}
      - {series: 'foreshard_planner_resource_imbalance_ratio{fleet="good", resource="cpu"}', values: 1.3x70}
      - {series: 'foreshard_planner_resource_weight_ratio{fleet="good", resource="cpu"}', values: 1x70}
      - {series: 'foreshard_planner_resource_imbalance_ratio{fleet="good", resource="requests"}', values: 2x70}
      - {series: 'foreshard_planner_resource_weight_ratio{fleet="good", resource="requests"}', values: 0.1x70}
      - {series: 'foreshard_planner_threshold_ratio{fleet="good"}', values: 1.1x70}
    promql_expr_test:
      - eval_time: 59m
        expr: &Imbalanced sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardImbalanced", alertstate="firing"})
      - eval_time: 65m
        expr: *Imbalanced
        exp_samples:
          - {labels: '{fleet="bad", resource="cpu"}', value: 1}

  - name: ForeshardAutoStopped
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_auto_stopped{fleet="bad"}', values: 0 0 1x9}
      - {series: 'foreshard_planner_auto_stopped{fleet="good"}', values: 0 0 1 1 0x9}
    promql_expr_test:
      - eval_time: 1m
        expr: &AutoStopped sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardAutoStopped", alertstate="firing"})
      - eval_time: 6m
        expr: *AutoStopped
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardWebhookFailing # an attempt that is repeated loses nothing
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_webhook_posts_total{fleet="bad", outcome="dropped"}', values: 0x5 1x9}
      - {series: 'foreshard_planner_webhook_posts_total{fleet="good", outcome="dropped"}', values: 0x15}
      - {series: 'foreshard_planner_webhook_posts_total{fleet="good", outcome="failed"}', values: 0+1x15}
    promql_expr_test:
      - eval_time: 4m
        expr: &WebhookFailing sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardWebhookFailing", alertstate="firing"})
      - eval_time: 10m
        expr: *WebhookFailing
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardNodesPartlyMeasured
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_node_measurement_gaps{fleet="bad", node="a"}', values: 1x70}
      - {series: 'foreshard_planner_node_measurement_gaps{fleet="good", node="a"}', values: 1x30 0x40}
    promql_expr_test:
      - eval_time: 59m
        expr: &NodesPartlyMeasured sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNodesPartlyMeasured", alertstate="firing"})
      - eval_time: 65m
        expr: *NodesPartlyMeasured
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardNotPlanning # one such cause may follow another
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_cause{fleet="bad", cause="stale"}', values: 1x15 0x24}
      - {series: 'foreshard_planner_cause{fleet="bad", cause="no-load"}', values: 0x15 1x24}
      - {series: 'foreshard_planner_cause{fleet="good", cause="stale"}', values: 0x40}
      - {series: 'foreshard_planner_cause{fleet="good", cause="balanced"}', values: 1x40}
    promql_expr_test:
      - eval_time: 29m
        expr: &NotPlanning sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardNotPlanning", alertstate="firing"})
      - eval_time: 35m
        expr: *NotPlanning
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardForecastOff
    interval: 1m
    input_series:
      - {series: 'foreshard_planner_forecast_coverage_ratio{fleet="bad", lead="24h0m0s"}', values: 0.3x400}
      - {series: 'foreshard_planner_forecast_coverage_ratio{fleet="bad", lead="1m0s"}', values: 0.8x400}
      - {series: 'foreshard_planner_forecast_coverage_ratio{fleet="good", lead="24h0m0s"}', values: 0.7x400}
    promql_expr_test:
      - eval_time: 5h
        expr: &ForecastOff sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardForecastOff", alertstate="firing"})
      - eval_time: 6h10m
        expr: *ForecastOff
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardAnalyzersLagging # a backlog that shrinks is not
    interval: 1m
    input_series:
      - {series: 'foreshard_analyzer_lag_records{fleet="bad"}', values: 2000+100x40}
      - {series: 'foreshard_analyzer_lag_records{fleet="good"}', values: 90000-1000x40}
      - {series: 'foreshard_analyzer_lag_records{fleet="small"}', values: 0+10x40}
    promql_expr_test:
      - eval_time: 20m
        expr: &AnalyzersLagging sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardAnalyzersLagging", alertstate="firing"})
      - eval_time: 30m
        expr: *AnalyzersLagging
        exp_samples:
          - {labels: '{fleet="bad"}', value: 1}

  - name: ForeshardEventsInNoWindow # also when they all are
    interval: 1m
    input_series:
      - {series: 'foreshard_analyzer_events_total{fleet="bad"}', values: 0x30}
      - {series: 'foreshard_analyzer_dropped_events_total{fleet="bad", reason="late"}', values: 0+500x30}
      - {series: 'foreshard_analyzer_dropped_events_total{fleet="bad", reason="future"}', values: 0x30}
      - {series: 'foreshard_analyzer_events_total{fleet="good"}', values: 0+10000x30}
      - {series: 'foreshard_analyzer_dropped_events_total{fleet="good", reason="late"}', values: 0+50x30}
    promql_expr_test:
      - eval_time: 14m
        expr: &EventsInNoWindow sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardEventsInNoWindow", alertstate="firing"})
      - eval_time: 20m
        expr: *EventsInNoWindow
        exp_samples:
          - {labels: '{fleet="bad", reason="late"}', value: 1}

  - name: ForeshardEventsLost # a moment's loss at a proxy is let pass
    interval: 1m
    input_series:
      - {series: 'foreshard_proxy_events_total{fleet="proxy", outcome="dropped"}', values: 0+5x30}
      - {series: 'foreshard_tap_dropped_events_total{fleet="tap"}', values: 0+5x30}
      - {series: 'foreshard_analyzer_lost_records_total{fleet="retention"}', values: 0 7x29}
      - {series: 'foreshard_proxy_events_total{fleet="good", outcome="dropped"}', values: 0 7x29}
      - {series: 'foreshard_proxy_events_total{fleet="good", outcome="sent"}', values: 0+900x30}
    promql_expr_test:
      - eval_time: 14m
        expr: &EventsLost sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardEventsLost", alertstate="firing"})
      - eval_time: 20m
        expr: *EventsLost
        exp_samples:
          - {labels: '{fleet="proxy"}', value: 1}
          - {labels: '{fleet="tap"}', value: 1}
          - {labels: '{fleet="retention"}', value: 1}

  - name: ForeshardDeadLetters
    interval: 1m
    input_series:
      - {series: 'foreshard_ingest_dead_letters_total{fleet="raw"}', values: 0x5 1x5}
      - {series: 'foreshard_analyzer_dead_letters_total{fleet="access"}', values: 0x5 1x5}
      - {series: 'foreshard_ingest_dead_letters_total{fleet="good"}', values: 4x11}
    promql_expr_test:
      - eval_time: 5m
        expr: &DeadLetters sum without (alertname, alertstate, severity) (ALERTS{alertname="ForeshardDeadLetters", alertstate="firing"})
      - eval_time: 8m
        expr: *DeadLetters
        exp_samples:
          - {labels: '{fleet="raw"}', value: 1}
          - {labels: '{fleet="access"}', value: 1}
