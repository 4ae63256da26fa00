"""A command says on standard error that it is compiling, and says nothing of the kind when it is not."""

import logging
import os
import re
import subprocess
import sys

from stream_detect.cli.compile_progress import KERNEL_LOGGER, showing_compile_progress
from tests.support.files import written

FIRST_LINE = "Compiling code for this machine. This is done only once, and can take a minute."


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    cases = written(tmp_path, "date,count\n2024-01-01,5\n2024-01-08,1\n", "cases.csv")
    config = written(tmp_path, '[[detector]]\nmethod = "rule"\ncases = 3\nperiods = 1\n', "monitor.toml")
    command = [sys.executable, "-m", "stream_detect", "detect", cases, "--config", config]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (subprocess.run(command, env=environment, capture_output=True, text=True) for _ in range(2))
    assert "2024-W01" in first.stdout
    assert first.stdout == second.stdout
    assert first.stderr.splitlines().count(FIRST_LINE) == 1
    assert "ompiling" not in second.stderr


def test_a_command_with_a_log_gets_a_line_there_every_few_seconds(caplog, capsys):
    caplog.set_level(logging.INFO, "stream_detect")
    with showing_compile_progress():
        for seconds in (0, 1, 2, 5, 6, 11, 3600, 3601, 3606):
            logging.getLogger(KERNEL_LOGGER).handle(logging.makeLogRecord({"created": seconds, "levelno": 10}))
    assert caplog.messages == [
        FIRST_LINE,
        "Still compiling after 5 s, at function 4.",
        "Still compiling after 11 s, at function 6.",
        FIRST_LINE,
        "Still compiling after 6 s, at function 3.",
    ]
    assert capsys.readouterr() == ("", "")


def test_a_line_is_not_joined_to_the_progress_line_of_a_terminal():
    program = """
import logging, sys
from stream_detect.cli.compile_progress import KERNEL_LOGGER, showing_compile_progress
from stream_detect.cli.running import progress_line

with showing_compile_progress(), progress_line("Counting"):
    print("This line makes the progress line appear below it at once.", file=sys.stderr)
    logging.getLogger(KERNEL_LOGGER).debug("Compiling a kernel.")
"""
    terminal = os.environ | {"TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "120"}
    written_out = subprocess.run([sys.executable, "-c", program], env=terminal, capture_output=True).stderr.decode()
    assert "Counting" in written_out
    erase_line, other_codes = "\x1b[2K", r"\x1b\[[?\d;]*[a-zA-Z]"
    visible = [re.sub(other_codes, "", line.rpartition(erase_line)[2]) for line in written_out.split("\n")]
    assert FIRST_LINE in visible
