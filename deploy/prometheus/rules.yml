# These alerts are for the monitor's operator. Outbreaks reach people through `stream-detect forward`, not through these.
# Each has an entry in docs/runbook.md, and a test in tests/.
groups:
  - name: stream-detect
    interval: 1m
    rules:
      - record: stream_detect:messages:increase1h
        expr: sum(increase(stream_detect_reports_total[1h]))
      - record: stream_detect:not_assessed:ratio
        expr: |
          max by (method) (stream_detect_series{status="not_assessed"})
            / (sum by (method) (max by (method, status) (stream_detect_series)) > 0)

      - alert: WorkersDown
        expr: absent(up{job="stream-detect"} == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No worker answers. Nothing is counted or assessed.
          runbook: docs/runbook.md#workersdown

      - alert: ForwarderDown
        expr: absent(up{job="stream-detect-forward"} == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No forwarder answers. Nobody is paged.
          runbook: docs/runbook.md#forwarderdown

      - alert: ServiceUnreachable
        expr: min by (job, service) (stream_detect_service_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "A process of {{ $labels.job }} cannot use {{ $labels.service }}."
          runbook: docs/runbook.md#serviceunreachable

      # Comparing with the same hours of last week avoids alerts for a feed that is quiet at night or sends once a week.
      - alert: FeedSilent
        expr: stream_detect:messages:increase1h == 0 and stream_detect:messages:increase1h offset 1w >= 5
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: Reports have stopped, at hours when they came last week. An outbreak would not show.
          runbook: docs/runbook.md#feedsilent

      - alert: FeedSilent
        expr: stream_detect:messages:increase1h == 0
        for: 8d
        labels: { severity: critical }
        annotations:
          summary: No report has come for eight days.
          runbook: docs/runbook.md#feedsilent

      # The watermark moves a day at a time, and a feed that sends once a day may take nearly two to move it.
      - alert: WatermarkStuck
        expr: |
          max(stream_detect_watermark_timestamp_seconds) <= max(stream_detect_watermark_timestamp_seconds offset 2d)
          and sum(increase(stream_detect_reports_total{outcome="counted"}[1d])) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: Reports are counted, but the watermark has not moved for two days. No period can close.
          runbook: docs/runbook.md#watermarkstuck

      - alert: CloseOverdue
        expr: |
          time() - max(stream_detect_last_closed_period_timestamp_seconds > 0)
            > 2 * max(stream_detect_period_seconds) + max(stream_detect_wait_seconds) + 86400
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: A period is more than a day past its deadline and has not been assessed.
          runbook: docs/runbook.md#closeoverdue

      - alert: LagGrowing
        expr: |
          sum(stream_detect_consumer_lag) >= (sum(stream_detect_consumer_lag offset 10m) > 0)
          and min_over_time(sum(stream_detect_consumer_lag)[10m:1m]) > 100
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanize }} messages wait to be counted, and the workers are not catching up."
          runbook: docs/runbook.md#laggrowing

      - alert: ReportsRejected
        expr: |
          sum by (reason) (increase(stream_detect_rejected_reports_total[1h]))
            > on () group_left () clamp_max(0.01 * stream_detect:messages:increase1h, 100)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Reports are rejected as {{ $labels.reason }}. Their cases are not counted."
          runbook: docs/runbook.md#reportsrejected

      # Some series are never assessed, such as the total under spatial_cusum, so a small steady share is no fault.
      - alert: SeriesNotAssessed
        expr: |
          stream_detect:not_assessed:ratio > 0.5
          or stream_detect:not_assessed:ratio > 0.01 + stream_detect:not_assessed:ratio offset 1d
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.method }} could not assess {{ $value | humanizePercentage }} of its series."
          runbook: docs/runbook.md#seriesnotassessed

      - alert: OutboxStuck
        expr: max(stream_detect_outbox_depth) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Alarms wait in Redis, because Kafka does not take them.
          runbook: docs/runbook.md#outboxstuck

      - alert: DeliveryFailing
        expr: |
          max by (route) (stream_detect_oldest_delivery_age_seconds) > 600
          or sum by (route) (increase(stream_detect_deliveries_total{outcome="failed"}[1h])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Messages on the route {{ $labels.route }} do not reach anybody."
          runbook: docs/runbook.md#deliveryfailing
