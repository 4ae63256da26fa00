"""A made-up feed of several conditions on a small map, which gives the detectors every kind of state to carry."""

import datetime as dt
import json

import numpy as np

from tests.support import grid_map
from tests.support.deployment import monday, report

CONDITIONS = ("measles", "mumps", "pertussis", "rubella", "Q-Fieber", 'Röteln "neu"')
REGIONS = ("a1", "a2", "a3", "b1", "b2", "b3")
FIRST, OUTBREAK, LAST = 112, range(124, 133), 140


def settings_text(folder, **tables):
    """Return settings with the default detectors, a CUSUM and a map. The week `FIRST` is the first assessed."""
    places = grid_map.regions().query("region in @REGIONS")
    tables["calendar"] = {"monitor_from": monday(FIRST)}
    cusum = {"method": "cusum", "name": "short_cusum", "train_periods": 78}  # The default one needs more history.
    return grid_map.settings_text(folder, {"method": "default"}, cusum, places=places, **tables)


def reports(weeks):
    """Return the reports that arrive in these weeks.

    Every condition has an outbreak in two regions that builds up slowly. Mumps moves to a higher level well before
    that, and a third of the cases of pertussis are reported two weeks late.
    """
    messages = []
    for week in weeks:
        wednesday = dt.date.fromisoformat(monday(week)) + dt.timedelta(2)  # The week before is past its deadline.
        counts = np.random.default_rng(week).poisson(_means(week))
        for condition, row in zip(CONDITIONS, counts.tolist(), strict=True):
            for region, count in zip(REGIONS, row, strict=True):
                fields = {"condition": condition, "region": region, "report_date": wednesday}
                late = count // 3 if condition == "pertussis" and week >= 2 else 0
                messages.append(report(f"{condition}{region}{week}", monday(week), count=count - late, **fields))
                if late:
                    messages.append(report(f"late{region}{week}", monday(week - 2), count=late, **fields))
    return messages


def by_id(messages):
    """Return published messages by their ids, and check that no id stands for two different ones."""
    found = {}
    for message in messages:
        key = json.dumps([message["id"], message.get("status")])  # An early alarm comes again with its final status.
        assert found.setdefault(key, message) == message
    return found


def _means(week):
    means = np.full((len(CONDITIONS), len(REGIONS)), 9.0)
    means[CONDITIONS.index("mumps")] *= 3 if week >= FIRST - 6 else 1
    if week in OUTBREAK:
        means[:, :2] *= 1.5 + 0.4 * OUTBREAK.index(week)
    return means
