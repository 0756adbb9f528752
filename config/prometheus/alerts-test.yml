# promtool test rules alerts-test.yml
# In each case the instance `bad` must raise the alert, and `good` must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="tandemd",instance="bad"}', values: 1 0+0x40}
      - {series: 'up{job="tandemd",instance="good"}', values: 1+0x40}
    alert_rule_test:
      - alertname: TandemdDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: tandemd, instance: bad, severity: critical}
            exp_annotations:
              summary: tandemd on bad does not answer.

  - interval: 1m
    input_series:
      - {series: 'tandemd_backlog_readings{type="t",instance="bad"}', values: 60000+1000x40}
      - {series: 'tandemd_backlog_readings{type="t",instance="good"}', values: 900000-1000x40}
    alert_rule_test:
      - alertname: TandemdBacklogGrowing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, instance: bad, severity: warning}
            exp_annotations:
              summary: The backlog of t keeps growing. `tandemd status` names the bottleneck.

  - interval: 1m
    input_series:
      - {series: 'tandemd_sink_up{type="t",instance="bad"}', values: 1 0+0x40}
      - {series: 'tandemd_sink_up{type="t",instance="good"}', values: 1+0x28 0 0 1+0x10}
    alert_rule_test:
      - alertname: TandemdSinkDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, instance: bad, severity: critical}
            exp_annotations:
              summary: The sink of t is failing. Readings wait in the journal.

  - interval: 1m
    input_series:
      - {series: 'tandemd_journal_bytes{type="t",instance="bad"}', values: 85+0x40}
      - {series: 'tandemd_journal_bytes{type="t",instance="good"}', values: 75+0x40}
      - {series: 'tandemd_journal_max_bytes{type="t",instance="bad"}', values: 100+0x40}
      - {series: 'tandemd_journal_max_bytes{type="t",instance="good"}', values: 100+0x40}
    alert_rule_test:
      - alertname: TandemdJournalNearlyFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, instance: bad, severity: warning}
            exp_annotations:
              summary: The journal of t is over 80% full. When it is full, senders are refused.

  - interval: 1m
    input_series:
      - {series: 'tandemd_journal_full{type="t",instance="bad"}', values: 0 1+0x40}
      - {series: 'tandemd_journal_full{type="t",instance="good"}', values: 0+0x40}
    alert_rule_test:
      - alertname: TandemdRefusingData
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, instance: bad, severity: critical}
            exp_annotations:
              summary: The journal of t refuses new data. `tandemd status` says why.

  - interval: 1m
    input_series:
      - {series: 'tandemd_journal_damaged_bytes_total{type="t",instance="bad"}', values: 512+0x40}
      - {series: 'tandemd_journal_damaged_bytes_total{type="t",instance="good"}', values: 0+0x40}
    alert_rule_test:
      - alertname: TandemdJournalDamaged
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, instance: bad, severity: critical}
            exp_annotations:
              summary: Part of the journal of t was unreadable. The log names the file.

  - interval: 1m
    input_series:
      - {series: 'tandemd_pool_latency_target_unreachable{type="t",instance="bad"}', values: 1+0x40}
      - {series: 'tandemd_pool_latency_target_unreachable{type="t",instance="good"}', values: 0+0x25 1+0x15}
    alert_rule_test:
      - alertname: TandemdTargetUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, instance: bad, severity: warning}
            exp_annotations:
              summary: No pool size meets the latency target of t. `tandemd status` says why.

  - interval: 1m
    input_series:
      - {series: 'tandemd_readings_total{type="t",outcome="dead_lettered",instance="bad"}', values: 0+3x40}
      - {series: 'tandemd_readings_total{type="t",outcome="dead_lettered",instance="good"}', values: 0+0x24 1+0x15}
    alert_rule_test:
      - alertname: TandemdDeadLettersRising
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, outcome: dead_lettered, instance: bad, severity: warning}
            exp_annotations:
              summary: Dead letters keep coming. See `tandemd dead-letters list`.

  - interval: 1m
    input_series:
      - {series: 'tandemd_config_reload_successful{instance="bad"}', values: 1 0+0x40}
      - {series: 'tandemd_config_reload_successful{instance="good"}', values: 1+0x40}
    alert_rule_test:
      - alertname: TandemdReloadFailed
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: The last reload failed, and the old settings stand. The log has the cause.

  - interval: 1m
    input_series:
      - {series: 'tandemd_sensors{type="t",state="silent",instance="bad"}', values: 0 2+0x40}
      - {series: 'tandemd_sensors{type="t",state="silent",instance="good"}', values: 0+0x40}
      - {series: 'tandemd_sensors{type="t",state="active",instance="good"}', values: 9+0x40}
    alert_rule_test:
      - alertname: TandemdSensorsSilent
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, state: silent, instance: bad, severity: warning}
            exp_annotations:
              summary: Sensors of t have gone silent. See `tandemd sensors --silent`.

  - interval: 1m
    input_series:
      - {series: 'tandemd_readings_total{type="t",outcome="skipped",instance="bad"}', values: 0+5x40}
      - {series: 'tandemd_readings_total{type="t",outcome="skipped",instance="good"}', values: 7+0x40}
    alert_rule_test:
      - alertname: TandemdSinkSkipping
        eval_time: 30m
        exp_alerts:
          - exp_labels: {type: t, outcome: skipped, instance: bad, severity: critical}
            exp_annotations:
              summary: A sink of t is missing readings, because its backlog would fill the journal.

  - interval: 1m
    input_series:
      - {series: 'tandemd_mqtt_dropped_total{cause="queue_full",instance="bad"}', values: 0+5x40}
      - {series: 'tandemd_mqtt_dropped_total{cause="expired",instance="good"}', values: 0+5x40}
    alert_rule_test:
      - alertname: TandemdBrokerDropping
        eval_time: 30m
        exp_alerts:
          - exp_labels: {cause: queue_full, instance: bad, severity: warning}
            exp_annotations:
              summary: The broker is dropping messages or sessions (queue_full). The log names the limit.

  - interval: 1m
    input_series:
      - {series: 'tandemd_clock_ahead_seconds{instance="bad"}', values: 86400+0x40}
      - {series: 'tandemd_clock_ahead_seconds{instance="good"}', values: 0+0x40}
      - {series: 'tandemd_sink_warnings{type="t",instance="bad"}', values: 1+0x40}
      - {series: 'tandemd_sink_warnings{type="t",instance="good"}', values: 1+0x10 0+0x30}
    alert_rule_test:
      - alertname: TandemdClockAhead
        eval_time: 35m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: The clock has jumped ahead, so retention deletes nothing. Set it right, or run `tandemd clock --accept`.
      - alertname: TandemdSinkNeedsAttention
        eval_time: 35m
        exp_alerts:
          - exp_labels: {type: t, instance: bad, severity: warning}
            exp_annotations:
              summary: A sink of t works, but needs attention. `tandemd status` says why.
