"""Turn hospital visits in HL7 v2 messages into reports.

Start with `visits`, which explains how the many messages of one visit become one count for each syndrome. `segments`
parses a message, `adt` picks the facts out of it, and `syndromes` classifies its complaint and its diagnoses.
`batch_files` does all of that for a file, and `stream_detect.listen` does it for a live feed.
"""
