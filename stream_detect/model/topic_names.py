"""The names of the Kafka topics. `STREAM_DETECT_PREFIX` is put in front of each."""

REPORTS = "case-reports"
REJECTED = "case-reports.rejected"
CLOSES = "periods-closed"
ALARMS = "alarms"
EARLY_ALARMS = "alarms.early"
CLUSTERS = "clusters"
EPISODES = "episodes"
FEED_EVENTS = "data-quality"

# This header marks a report as history, which raises no alarm.
HISTORY_HEADER = "stream-detect-history"
# This header lets a report replace one with the same id and the same revision.
REPLACE_HEADER = "stream-detect-replace"

# A topic has this id if the broker gives none.
NO_TOPIC_ID = "0" * 32
