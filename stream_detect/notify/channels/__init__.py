"""The channels by which a message reaches its receiver: Apprise (email, chat and pagers), a webhook or Alertmanager.

Read `base` first, which defines what a channel must do, and then `webhook`, which is the shortest example.
`pagers` makes the requests for those services of Apprise that keep incidents.
An address often holds a password, so no channel puts an address, a secret or a receiver's answer in an error or a log.
"""
