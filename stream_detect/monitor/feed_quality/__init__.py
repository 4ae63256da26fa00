"""The checks that tell a fault in a feed from an outbreak.

Read `source_volume` first: it notices a source that goes quiet. `backlogs` marks the alarms that come from a source
catching up, and `suspect_codes` finds codes that look mistyped.
"""
