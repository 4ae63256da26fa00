"""The forwarder (`stream-detect forward`), which tells people about episodes and about sources that have dropped.

Read `router` first: it decides who is told what. An event passes through these modules, which `pipeline` connects:

1. `event_consumer` reads it from Kafka.
2. `router` decides which routes get a message, by the rules in `matching` and `summaries`.
3. `templates` writes each message.
4. `queue` holds a route's messages, and says when each is to be tried.
5. `sender` hands them to the route's channel, which is one of those in `channels`.

`state` defines what these steps keep in Redis, and `forwarder` starts the process.
"""
