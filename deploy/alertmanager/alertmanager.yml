# The Alertmanager of docker-compose.yml. Its receivers are empty, so alerts show on its own page and go nowhere else.
# Give each an email_configs, slack_configs or the like, with `send_resolved` as you wish.
route:
  receiver: operator # the pipeline's own alerts, and sources that have dropped
  group_by: [alertname]
  routes:
    - matchers: ['alertname =~ "Outbreak|RouteTest"']
      receiver: on-call
      group_by: [thread] # one notification an episode
      group_wait: 0s
      repeat_interval: 90d # once; --data.retention must be longer

receivers:
  - name: on-call
  - name: operator
