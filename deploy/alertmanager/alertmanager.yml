# These are the settings of the Alertmanager in docker-compose.yml. Its receivers are empty, so alerts show only in its
# own web interface. To reach people, give each receiver `email_configs`, `slack_configs` or the like, with
# `send_resolved` as you wish.
route:
  receiver: operator # The operator gets the alerts about the monitor itself, and about sources that have dropped.
  group_by: [alertname]
  routes:
    - matchers: ['alertname =~ "Outbreak|RouteTest"']
      receiver: on-call
      group_by: [thread] # Each episode gets a notification of its own.
      group_wait: 0s
      repeat_interval: 90d # In effect, it notifies once. --data.retention must be longer than this.

receivers:
  - name: on-call
  - name: operator
