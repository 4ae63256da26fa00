# Run these with `promtool test rules days.yml`. Each alert is silent an hour before it is due, and then fires.
rule_files: [../rules.yml]
evaluation_interval: 1h

tests:
  - name: a steady feed stops after 170 hours
    interval: 20m
    input_series:
      - { series: 'stream_detect_reports_total{outcome="counted"}', values: "0+20x510 10200x15" }
    alert_rule_test:
      - { alertname: FeedSilent, eval_time: 172h }
      - alertname: FeedSilent
        eval_time: 173h
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Reports have stopped, at hours when they came last week. An outbreak would not show.
              runbook: docs/runbook.md#feedsilent

  - name: a weekly file may come hours late, but not a day
    interval: 20m
    input_series:
      - { series: 'stream_detect_reports_total{outcome="counted"}', values: "0x5 500x590" }
    alert_rule_test:
      - { alertname: FeedSilent, eval_time: 172h }
      - { alertname: FeedSilent, eval_time: 194h }
      - alertname: FeedSilent
        eval_time: 195h
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No report has come for eight days.
              runbook: docs/runbook.md#feedsilent

  - name: the watermark stays while reports are counted
    interval: 20m
    input_series:
      - { series: stream_detect_watermark_timestamp_seconds, values: "0x2 86400x160" }
      - { series: 'stream_detect_reports_total{outcome="counted"}', values: "0+1x163" }
    alert_rule_test:
      - { alertname: WatermarkStuck, eval_time: 49h }
      - alertname: WatermarkStuck
        eval_time: 50h
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Reports are counted, but the watermark has not moved for two days. No period can close.
              runbook: docs/runbook.md#watermarkstuck

  - name: a watermark with no reports to move it is not stuck, but the next day's close falls overdue
    interval: 20m
    input_series:
      - { series: stream_detect_watermark_timestamp_seconds, values: "86400x230" }
      - { series: 'stream_detect_reports_total{outcome="counted"}', values: "7x230" }
      - { series: stream_detect_last_closed_period_timestamp_seconds, values: "1x230" }
      - { series: stream_detect_period_seconds, values: "86400x230" }
      - { series: stream_detect_wait_seconds, values: "0x230" }
    alert_rule_test:
      - { alertname: WatermarkStuck, eval_time: 72h }
      - { alertname: CloseOverdue, eval_time: 73h }
      - alertname: CloseOverdue
        eval_time: 74h
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: A period is more than a day past its deadline and has not been assessed.
              runbook: docs/runbook.md#closeoverdue

  - name: a steady few that are not assessed pass, and a rise or a majority does not
    interval: 20m
    input_series:
      - { series: 'stream_detect_series{method="spatial_cusum", status="ok"}', values: "16x82" }
      - { series: 'stream_detect_series{method="spatial_cusum", status="not_assessed"}', values: "1x82" }
      - { series: 'stream_detect_series{method="ears", status="ok"}', values: "0x5 100x71 95x5" }
      - { series: 'stream_detect_series{method="ears", status="not_assessed"}', values: "100x5 0x71 5x5" }
    alert_rule_test:
      - { alertname: SeriesNotAssessed, eval_time: 0m }
      - alertname: SeriesNotAssessed
        eval_time: 1h
        exp_alerts:
          - exp_labels: { severity: warning, method: ears }
            exp_annotations:
              summary: ears could not assess 100% of its series.
              runbook: docs/runbook.md#seriesnotassessed
      - { alertname: SeriesNotAssessed, eval_time: 26h }
      - alertname: SeriesNotAssessed
        eval_time: 27h
        exp_alerts:
          - exp_labels: { severity: warning, method: ears }
            exp_annotations:
              summary: ears could not assess 5% of its series.
              runbook: docs/runbook.md#seriesnotassessed
