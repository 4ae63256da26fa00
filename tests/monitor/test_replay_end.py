"""A replay whose last reports are late ones goes on until they have raised their alarms, and no further."""

import numpy as np
import pandas as pd
import pytest

from stream_detect import detect, replay

MONDAYS = pd.date_range("2015-01-05", periods=300, freq="7D")

pytestmark = pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")


def with_late_cases(cases):
    prompt = pd.DataFrame({"date": MONDAYS, "report_date": MONDAYS, "count": np.random.default_rng(1).poisson(15, 300)})
    late = {"date": [MONDAYS[-1]], "report_date": [MONDAYS[-1] + pd.Timedelta(days=17)], "count": [cases]}
    return pd.concat([prompt, pd.DataFrame(late)])


def test_late_reports_after_the_last_date_raise_their_alarm():
    reports = with_late_cases(60)
    result = detect(reports, start=MONDAYS[-9].date())
    late = result[(result.status == "alarm") & (result.date == MONDAYS[-1])]
    assert set(late["count"]) == {reports["count"].iloc[-2:].sum()}
    pd.testing.assert_frame_equal(result, detect(reports, start=MONDAYS[-9].date(), end=reports.report_date.max()))


def test_late_reports_that_raise_no_alarm_add_no_periods():
    assert detect(with_late_cases(1), start=MONDAYS[-9].date()).date.max() == MONDAYS[-1]


def test_a_late_alarm_at_the_end_reaches_the_episodes_and_the_bulletin(tmp_path):
    result = replay(with_late_cases(60), start=MONDAYS[-9].date())
    result.to_html(tmp_path / "bulletin.html")
    episode = result.episodes.iloc[-1]
    assert (episode.cases > 60, episode.id in (tmp_path / "bulletin.html").read_text()) == (True, True)
