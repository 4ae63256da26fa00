"""This package turns files and Kafka messages into checked reports.

Start with `reader.py`, which takes a file through the folders in turn. `formats/` splits it into rows and cells,
`layout/` decides what each column means, `parse/` reads the cells, and `checks/` warns of likely mistakes.
`count_tables/` makes sure that the counts of a table are new cases, each of which counts once. Then
`report_chunks.py` merges the reports of several files into a ledger, or `send_order.py` sorts them for Kafka.

`messages.py` decodes reports that arrive as JSON messages, and `hl7/` reads hospitals' HL7 messages.
"""
