"""Workers follow a season as `detect` does, although one takes over from another in the middle of it."""

from stream_detect import detect
from tests.support.epidemics import SUMMER, epidemics
from tests.support.series import weekly


def test_a_new_worker_goes_on_with_the_default_detectors_season(deployment, tmp_path):
    table, change = weekly(epidemics([500, 800, 400]), SUMMER, condition="flu").astype({"count": int}), "2013-01-21"
    for part, last in ((table[table["date"] <= change], change), (table[table["date"] > change], "2013-07-01")):
        part.to_csv(path := tmp_path / f"until {last}.csv", index=False)
        worker = deployment.start_worker()
        deployment.command("send", path)
        deployment.command("close", "--through", last)
        alarms = deployment.alarms().values()
        worker.stop()

    expected = detect(table).query("method == 'mem' and status == 'alarm'")
    assert expected["date"].min().isoformat() < change < expected["date"].max().isoformat()
    shown = ["period", "upper", "statistic", "reason"]
    found = sorted([alarm[name] for name in shown] for alarm in alarms if alarm["method"] == "mem")
    assert found == expected[shown].values.tolist()
