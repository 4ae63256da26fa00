"""Episodes to people, in stages that `shift` puts together.

`reading` takes events from Kafka, `router` decides who is told, by the rules in `matching`, `wording` says it,
`queue` holds each route's messages until they are due, and a `courier` hands them to one of the `channels`.
"""
