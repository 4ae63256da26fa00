# Run these with `promtool test rules minutes.yml`. Each alert is silent a minute before it is due, and then fires.
rule_files: [../rules.yml]
evaluation_interval: 1m

tests:
  - name: one worker that is left is enough, and the forwarder is a job of its own
    interval: 1m
    input_series:
      - { series: 'up{job="stream-detect", instance="a"}', values: "0x30" }
      - { series: 'up{job="stream-detect", instance="b"}', values: "1x9 0x20" }
      - { series: 'up{job="stream-detect-forward"}', values: "1x19 stale" }
    alert_rule_test:
      - { alertname: WorkersDown, eval_time: 14m }
      - alertname: WorkersDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No worker answers. Nothing is counted or assessed.
              runbook: docs/runbook.md#workersdown
      - { alertname: ForwarderDown, eval_time: 24m }
      - alertname: ForwarderDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No forwarder answers. Nobody is paged.
              runbook: docs/runbook.md#forwarderdown

  - name: one worker loses Redis, and the outbox stops draining after a burst that did
    interval: 1m
    input_series:
      - { series: 'stream_detect_service_up{job="stream-detect", instance="a", service="redis"}', values: "1x9 0x20" }
      - { series: 'stream_detect_service_up{job="stream-detect", instance="b", service="redis"}', values: "1x30" }
      - { series: stream_detect_outbox_depth, values: "900 20 0x7 3x20" }
    alert_rule_test:
      - { alertname: ServiceUnreachable, eval_time: 14m }
      - alertname: ServiceUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, job: stream-detect, service: redis }
            exp_annotations:
              summary: A process of stream-detect cannot use redis.
              runbook: docs/runbook.md#serviceunreachable
      - { alertname: OutboxStuck, eval_time: 19m }
      - alertname: OutboxStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Alarms wait in Redis, because Kafka does not take them.
              runbook: docs/runbook.md#outboxstuck

  - name: a large lag that shrinks is no fault, and a smaller one that grows is
    interval: 1m
    input_series:
      - { series: 'stream_detect_consumer_lag{partition="0"}', values: "300000-10000x30 0x40" }
      - { series: 'stream_detect_consumer_lag{partition="1"}', values: "0x39 1000+100x30" }
    alert_rule_test:
      - { alertname: LagGrowing, eval_time: 25m }
      - { alertname: LagGrowing, eval_time: 59m }
      - alertname: LagGrowing
        eval_time: 60m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: 3k messages wait to be counted, and the workers are not catching up.
              runbook: docs/runbook.md#laggrowing

  - name: a stray rejection passes, and two in a hundred do not
    interval: 1m
    input_series:
      - { series: 'stream_detect_reports_total{outcome="counted"}', values: "0+50x90" }
      - { series: 'stream_detect_rejected_reports_total{reason="not_json"}', values: "0x64 1x25" }
      - { series: 'stream_detect_rejected_reports_total{reason="invalid_date"}', values: "0x69 60x20" }
    alert_rule_test:
      - { alertname: ReportsRejected, eval_time: 74m }
      - alertname: ReportsRejected
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: warning, reason: invalid_date }
            exp_annotations:
              summary: Reports are rejected as invalid_date. Their cases are not counted.
              runbook: docs/runbook.md#reportsrejected

  - name: a message waits too long on one route, and is given up on another
    interval: 1m
    input_series:
      - { series: 'stream_detect_oldest_delivery_age_seconds{route="email"}', values: "0+60x17 0x20" }
      - { series: 'stream_detect_deliveries_total{route="chat", outcome="failed"}', values: "0x19 1x15" }
      - { series: 'stream_detect_deliveries_total{route="pager", outcome="retried"}', values: "0+1x35" }
    alert_rule_test:
      - { alertname: DeliveryFailing, eval_time: 15m }
      - alertname: DeliveryFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: critical, route: email }
            exp_annotations:
              summary: Messages on the route email do not reach anybody.
              runbook: docs/runbook.md#deliveryfailing
      - { alertname: DeliveryFailing, eval_time: 24m }
      - alertname: DeliveryFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical, route: chat }
            exp_annotations:
              summary: Messages on the route chat do not reach anybody.
              runbook: docs/runbook.md#deliveryfailing
