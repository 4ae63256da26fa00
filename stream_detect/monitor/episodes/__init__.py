"""Join alarms into episodes, and decide which episodes page the person on call.

Read `tracker` first, because it runs the stages in order. To learn why an episode paged, read `paging`, and then
`severity`.

1. `signals` makes one signal of all the alarms of a series in a period.
2. `new_levels` adds each lasting change of level to its episode.
3. `mutes` drops the signals that a person has muted.
4. `grouping` sorts the signals into groups, each of which is about the smallest place that explains it.
5. `linking` assigns each group to an open episode, or to a new one.
6. `period_summary` adds up the cases and the evidence of the groups, and `summary` adds those to the episode.
7. `severity` rates each episode from its summary.
8. `paging` decides whether the episode pages. Its reason is not stored: for a past page, read the event's `change` and
   the episode's `grounds`.

`record` holds what is stored of an episode, and `replayed` runs the stages over a whole file.
"""
