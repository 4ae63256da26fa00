"""The alarm records, the DataFrame and both CSV writers give the same table of assessments."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from stream_detect.cli.assessments_file import AssessmentWriter
from stream_detect.config.settings_file import build_settings
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, Assessments, columns
from stream_detect.model.series import SeriesKey
from stream_detect.model.spreadsheet import csv_table
from stream_detect.monitor.dataframe import assessment_frame


def test_every_form_of_an_assessment_has_the_same_columns_and_values():
    settings = build_settings({"series": {"strata": ["sex"]}}, Path())
    series = [SeriesKey("measles", "b", ("f",)), SeriesKey("measles", 'a, "north"', ("*",))]
    figures = {name: np.array([number + 0.25, np.nan]) for number, name in enumerate(FIGURES)}
    figures["count"] = np.array([7.0, np.nan])
    status, reason = np.array([ALARM, NOT_ASSESSED]), np.array([None, "one; two"])
    block = Assessments("cusum", 105_000, series, figures, status, reason)

    AssessmentWriter(file := io.StringIO(), settings).write(block)
    records = block.records([1, 0], settings.calendar, settings.strata)
    assert file.getvalue() == "".join(csv_table(columns(settings.strata), records))
    written = pd.read_csv(io.StringIO(file.getvalue()), parse_dates=["date"])
    pd.testing.assert_frame_equal(assessment_frame([block], settings), written, check_dtype=False)
