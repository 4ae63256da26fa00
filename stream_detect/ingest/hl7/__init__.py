"""Turn hospital visits and laboratory reports in HL7 v2 messages into reports.

`segments` parses a message, and `message_reader` passes it to `adt` if it is about a visit, or to `oru` if it is a
laboratory report. `visits` explains how the many messages of one visit become one count for each of the `syndromes`.
`laboratory_cases` explains how a patient's results become cases, by the table that `laboratory_codes` reads.
`batch_files` does all of that for a file, and `stream_detect.listen` does it for a live feed.
"""
