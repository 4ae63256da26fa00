"""A file that is read in blocks and sorted in parts gives what it gives in one piece."""

import csv
import io
import random
from collections import Counter

import numpy as np
import pytest

from stream_detect import InputError
from stream_detect.feeds import parts, publication, text
from stream_detect.model.page import ENTRY
from stream_detect.monitor import ledger
from tests.files import counted, published, written

pytestmark = pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")

NOTES = ["", "plain", "a, b", 'said "no"', "two\nlines", "Köln"]


@pytest.fixture
def shrink(monkeypatch):
    def apply():
        monkeypatch.setattr(text, "BLOCK_BYTES", 1500)
        monkeypatch.setattr(parts, "PART_ROWS", 60)
        monkeypatch.setattr(publication, "SLICE_ROWS", 7)
        monkeypatch.setattr(publication, "_SLICES_A_STEP", 3)
        monkeypatch.setattr(ledger, "_WORTH_SUMMING", 3)

    return apply


def drawn(columns, rows=400):
    draw = random.Random(len(columns))
    return [
        {
            "date": f"2024-01-{(day := draw.randint(1, 21)):02d}",
            "report_date": f"2024-01-{day + draw.choice([0, 0, 9]):02d}",
            "region": draw.choice("ABC"),
            "note": draw.choice(NOTES),
            **{name: value for name, value in extra.items() if name in columns},
        }
        for row in draw.sample(range(rows), rows)
        for extra in [{"id": f"case-{row // 3}", "revision": row % 3, "count": draw.randrange(4)}]
    ]


def as_csv(rows):
    writer = csv.DictWriter(file := io.StringIO(), list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return file.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("columns", [(), ("count",), ("id", "revision", "count")], ids=["list", "table", "ids"])
def test_the_counts_and_the_messages_do_not_depend_on_the_size_of_blocks(tmp_path, shrink, columns, encoding):
    rows = drawn(columns)
    path = written(tmp_path, as_csv(rows).encode(encoding))
    final = {row.get("id", at): row for at, row in enumerate(sorted(rows, key=lambda row: row.get("revision", 0)))}
    expected = Counter()
    for row in final.values():
        expected[f"2024-W{(int(row['date'][-2:]) + 6) // 7:02d}", row["region"]] += row.get("count", 1)
    whole = published(path)
    shrink()
    assert counted(path) == expected
    sent = published(path)
    assert sorted(map(str, sent)) == sorted(map(str, whole))

    due, order = {}, []  # a revision waits for the one that it replaces
    for report in sent:
        day, revision = due.get(report["id"], ("", -1))
        assert report.get("revision", 0) > revision
        due[report["id"]] = max(day, report.get("report_date", report["date"])), report.get("revision", 0)
        order.append(due[report["id"]])
    assert order == sorted(order)


def test_a_day_above_12_in_the_last_block_settles_the_first(tmp_path, shrink):
    shrink()
    path = written(tmp_path, "date\n" + "03/04/2024\n" * 1000 + "30/04/2024\n")
    assert counted(path, by=["period"]) == {"2024-W14": 1000, "2024-W18": 1}


def test_a_bad_row_keeps_its_number_in_a_later_block(tmp_path, shrink):
    shrink()
    path = written(tmp_path, as_csv(drawn(())) + "\r\nnever,,A,\r\n2024-01-01,,A,,extra\r\n")
    with pytest.raises(InputError, match=r"row 403: date 'never'.*\n.*row 404: has more cells"):
        counted(path)


@pytest.mark.parametrize("stamp", ["2024-01-07T23:30:00Z", "2024-01-08 00:30:00", "08/01/2024 12:30 AM"])
def test_a_long_column_of_timestamps_is_read_in_the_monitors_time_zone(tmp_path, stamp):
    config = {"calendar": {"timezone": "Europe/Berlin"}, "input": {"date_order": "day_first"}}
    assert counted(written(tmp_path, "date\n" + f"{stamp}\n" * 1500), by=["period"], **config) == {"2024-W02": 1500}


def test_entries_whose_sum_would_overflow_stay_apart():
    entries = np.array([(0, 1, 2**30, 0)] * 2 + [(1, 1, 0, 1)] * 128 + [(2, 1, 3, 0), (2, 1, -3, 0)], dtype=ENTRY)
    assert Counter(ledger.sum_entries(entries).tolist()) == {(0, 1, 2**30, 0): 2, (1, 1, 0, 1): 128, (2, 1, 0, 0): 1}
