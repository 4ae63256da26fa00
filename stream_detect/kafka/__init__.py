"""Everything that talks to Kafka: the clients, the topics and the schemas of their messages.

Read `broker` first. `offsets` checks that Redis and the topic still agree.
"""
