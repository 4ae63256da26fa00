"""Join alarms into episodes, and decide which episodes page the person on call.

Read `tracker` first, because it runs the stages in order. To learn why an episode paged, read `paging`, and then
`severity`.

1. `signals` makes one signal of all the alarms of a series in a period.
2. `mutes` drops the signals that a person has muted.
3. `grouping` groups the signals with each other and with the open episodes, by their regions. `parent_alarms` keeps
   a known local outbreak from taking in a new one elsewhere.
4. `summary` adds up the cases and the evidence of each episode.
5. `severity` rates each episode from its summary.
6. `paging` decides whether the episode pages. Its reason is not stored: for a past page, read the event's `change` and
   the episode's `grounds`.

`record` holds what is stored of an episode, and `replayed` runs the stages over a whole file.
"""
