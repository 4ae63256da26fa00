"""What happens when a period closes: sealed period buckets go in, and assessments and episodes come out.

Nothing here does any I/O, so `worker`, `demo` and `detect` share this code and give the same results. Read `engine`
first. It keeps the history in `counts/`, runs `detectors/`, and checks the sources with `feed_quality/`. `episodes/`
then joins the alarms into episodes. `replay` drives the engine over a file.
"""
