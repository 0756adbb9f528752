groups:
  - name: tandemd
    rules:
      - alert: TandemdDown
        expr: up{job="tandemd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: tandemd on {{ $labels.instance }} does not answer.

      - alert: TandemdBacklogGrowing
        expr: deriv(tandemd_backlog_readings[5m]) > 0 and min_over_time(tandemd_backlog_readings[5m]) > 50000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The backlog of {{ $labels.type }} keeps growing. `tandemd status` names the bottleneck.

      - alert: TandemdSinkDown
        expr: tandemd_sink_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The sink of {{ $labels.type }} is failing. Readings wait in the journal.

      - alert: TandemdJournalNearlyFull
        expr: tandemd_journal_bytes / tandemd_journal_max_bytes > 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The journal of {{ $labels.type }} is over 80% full. When it is full, senders are refused.

      - alert: TandemdRefusingData
        expr: tandemd_journal_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The journal of {{ $labels.type }} refuses new data. `tandemd status` says why.

      - alert: TandemdJournalDamaged
        expr: tandemd_journal_damaged_bytes_total > 0
        labels: {severity: critical}
        annotations:
          summary: Part of the journal of {{ $labels.type }} was unreadable. The log names the file.

      - alert: TandemdTargetUnreachable
        expr: tandemd_pool_latency_target_unreachable == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No pool size meets the latency target of {{ $labels.type }}. `tandemd status` says why.

      - alert: TandemdDeadLettersRising
        expr: rate(tandemd_readings_total{outcome="dead_lettered"}[10m]) > 0 or rate(tandemd_unmatched_messages_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Dead letters keep coming. See `tandemd dead-letters list`.

      - alert: TandemdReloadFailed
        expr: tandemd_config_reload_successful == 0
        labels: {severity: warning}
        annotations:
          summary: The last reload failed, and the old settings stand. The log has the cause.

      - alert: TandemdSensorsSilent
        expr: tandemd_sensors{state="silent"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Sensors of {{ $labels.type }} have gone silent. See `tandemd sensors --silent`.

      - alert: TandemdSinkSkipping
        expr: rate(tandemd_readings_total{outcome="skipped"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A sink of {{ $labels.type }} is missing readings, because its backlog would fill the journal.

      - alert: TandemdBrokerDropping
        expr: rate(tandemd_mqtt_dropped_total{cause=~"queue_full|retained_full|session_evicted"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The broker is dropping messages or sessions ({{ $labels.cause }}). The log names the limit.

      - alert: TandemdClockAhead
        expr: tandemd_clock_ahead_seconds > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The clock has jumped ahead, so retention deletes nothing. Set it right, or run `tandemd clock --accept`.

      - alert: TandemdSinkNeedsAttention
        expr: tandemd_sink_warnings > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A sink of {{ $labels.type }} works, but needs attention. `tandemd status` says why.
