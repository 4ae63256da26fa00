"""The last weeks of this feed have results that would confuse a reader if the review app did not explain them."""

import csv
import datetime as dt
import random

FIRST, WEEKS = dt.date(2022, 1, 3), 110
LAST = FIRST + dt.timedelta(weeks=WEEKS - 1)  # 2024-W06

SETTINGS = """
[calendar]
monitor_from = 2024-01-01

[[detector]]
method = "multiscale"
conditions = ["rare", "batched"]

[[detector]]
method = "multiscale"
conditions = ["slow"]
reassess = 2
"""


def rows():
    """`rare` has too few cases to alarm, `batched` sends three weeks at once, and `slow` alarms a week late."""
    draw, found = random.Random(1).randrange, []

    def add(condition, count, delay=0):
        date, reported = (str(FIRST + dt.timedelta(weeks=week + lag, days=3)) for lag in (0, delay))
        if week + delay < WEEKS:
            names = {"id": f"case-{len(found)}", "condition": condition, "source": f"{condition}-lab"}
            found.append(names | {"date": date, "report_date": reported, "count": count})

    for week in range(WEEKS):
        add("rare", 4 if week == WEEKS - 1 else int(week % 20 == 0))
        add("slow", draw(18, 23))
        add("slow", draw(18, 23) + 60 * (week == WEEKS - 2), delay=1)
        if week not in (WEEKS - 3, WEEKS - 2):
            add("batched", 150 if week == WEEKS - 1 else draw(45, 56))
    return sorted(found, key=lambda row: row["report_date"])


def write_files(folder):
    (folder / "monitor.toml").write_text(SETTINGS)
    with (folder / "cases.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows()[0]))
        writer.writeheader()
        writer.writerows(rows())
