"""A file that is read in blocks and sorted in chunks gives what it gives in one piece."""

import csv
import io
import random
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from stream_detect import InputError
from stream_detect.ingest import report_chunks, send_order
from stream_detect.ingest.formats import delimited, encodings
from stream_detect.ingest.formats.grid import Block
from stream_detect.ingest.formats.local_times import date_lengths, without_local_times
from stream_detect.ingest.formats.tokenizer import TokenizedBlock
from stream_detect.ingest.spill import SpillFile
from stream_detect.model.period_bucket import LEDGER_ENTRY
from stream_detect.monitor.counts import ledger
from tests.support.files import counted, published, written

pytestmark = pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")

NOTES = ["", "plain", "a, b", 'said "no"', "two\nlines", "Köln"]


@pytest.fixture
def use_small_blocks(monkeypatch):
    """Return a function that lowers every size limit, so that a small file takes the path of a large one."""

    def apply():
        monkeypatch.setattr(encodings, "BLOCK_BYTES", 1500)
        monkeypatch.setattr(delimited, "SMALL_BLOCK_BYTES", 0)
        monkeypatch.setattr(report_chunks, "CHUNK_ROWS", 60)
        monkeypatch.setattr(send_order, "SLICE_ROWS", 7)
        monkeypatch.setattr(send_order, "_SLICES_PER_MERGE", 3)
        monkeypatch.setattr(ledger, "_WORTH_SUMMING", 3)

    return apply


def random_rows(columns, rows=400):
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
def test_the_counts_and_the_messages_do_not_depend_on_the_size_of_blocks(tmp_path, use_small_blocks, columns, encoding):
    rows = random_rows(columns)
    path = written(tmp_path, as_csv(rows).encode(encoding))
    final = {row.get("id", pos): row for pos, row in enumerate(sorted(rows, key=lambda row: row.get("revision", 0)))}
    expected = Counter()
    for row in final.values():
        expected[f"2024-W{(int(row['date'][-2:]) + 6) // 7:02d}", row["region"]] += row.get("count", 1)
    whole = published(path)
    use_small_blocks()
    assert counted(path) == expected
    sent = published(path)
    assert sorted(map(str, sent)) == sorted(map(str, whole))

    due, order = {}, []  # A revision waits for the one that it replaces.
    for report in sent:
        day, revision = due.get(report["id"], ("", -1))
        assert report.get("revision", 0) > revision
        due[report["id"]] = max(day, report.get("report_date", report["date"])), report.get("revision", 0)
        order.append(due[report["id"]])
    assert order == sorted(order)


@pytest.mark.parametrize("seed", range(20))
def test_the_tokenizer_finds_the_cells_that_pythons_csv_module_wrote(seed):
    draw = random.Random(seed)
    start = "x" * draw.choice([0, 7, 15, 16, 70])  # Cells may differ only in a late byte.
    values = [""] + [
        start + "".join(draw.choices('ab,"\nö ', k=draw.randrange(12))) for _ in range(draw.choice([4, 300]))
    ]
    rows = [draw.choices(values, k=draw.choice([0, 1, 3, 3, 3])) for _ in range(400)]
    csv.writer(file := io.StringIO(), lineterminator="\n").writerows(rows)
    split = TokenizedBlock(file.getvalue().encode(), ",", 3)
    assert list(zip(*(split.column(pos).to_pylist() for pos in range(3)), strict=True)) == [
        (*row, "", "", "")[:3] for row in rows
    ]
    cut = TokenizedBlock(b'5" rash, "a,b",c\nd,"two\n', ",", 3)
    assert ([cut.column(pos).to_pylist() for pos in range(3)], cut.size) == ([['5" rash'], ["a,b"], ["c"]], 17)
    assert not TokenizedBlock(b'"a"b,c\n', ",", 3).rows
    assert not TokenizedBlock(file.getvalue().encode() + b"a,b,c,d\n", ",", 3).rows


def test_a_wrong_byte_in_a_later_block_is_named_by_its_line(tmp_path, use_small_blocks):
    use_small_blocks()
    path = written(tmp_path, ("date,region\n" + "2024-01-01,Köln\n" * 1000).encode() + b"2024-01-01,K\xf6ln\n")
    with pytest.raises(InputError, match="line 1002: is not valid utf-8"):
        counted(path)


def test_a_day_above_12_in_the_last_block_settles_the_first(tmp_path, use_small_blocks):
    use_small_blocks()
    path = written(tmp_path, "date\n" + "03/04/2024\n" * 1000 + "30/04/2024\n")
    assert counted(path, by=["period"]) == {"2024-W14": 1000, "2024-W18": 1}


def test_a_bad_row_keeps_its_number_in_a_later_block(tmp_path, use_small_blocks):
    use_small_blocks()
    path = written(tmp_path, as_csv(random_rows(())) + "\r\nnever,,A,\r\n2024-01-01,,A,,extra\r\n")
    with pytest.raises(InputError, match=r"row 403: date 'never'.*\n.*row 404: has more cells"):
        counted(path)


@pytest.mark.parametrize("stamp", ["2024-01-07T23:30:00Z", "2024-01-08 00:30:00", "08/01/2024 12:30 AM"])
def test_a_long_column_of_timestamps_is_read_in_the_monitors_time_zone(tmp_path, stamp):
    config = {"calendar": {"timezone": "Europe/Berlin"}, "input": {"date_order": "day_first"}}
    # This is JSON, because the CSV tokenizer would merge the equal cells before their times are dropped.
    path = written(tmp_path, f'{{"date": "{stamp}"}}\n' * 1500)
    assert counted(path, by=["period"], **config) == {"2024-W02": 1500}


def test_only_a_time_that_cannot_change_the_day_is_dropped():
    local = [" 0:00", "T23:59:59", " 10:15:00.123", ", 2:30 pm", " 12:30:00AM"]
    others = ["", " 24:00", " 10:60", " 10:15:61", "T23:30Z", " 23:30+01:00", " 10:1", " 10:15 XM", "-10:15", " 110:15"]
    cells = pa.array([f"8/1/2024{time}" for time in local + others] * 10)
    assert without_local_times(cells).to_pylist() == [f"8/1/2024{time}" for time in [""] * len(local) + others] * 10


def test_the_tokenizer_drops_local_times_only_from_a_column_of_dates(tmp_path, use_small_blocks):
    stamps = [f"2024-01-07 {minute // 60:02d}:{minute % 60:02d}" for minute in range(1440)]
    odd = ['"2024-01-07 10:15"', "  2024-01-07T10:15", "2024-01-07T23:30Z", "2024-01-07 24:00", "         10:15"]
    split = TokenizedBlock("\n".join([*stamps, *odd, ""]).encode(), ",", 1)
    assert split.column(0).to_pylist()[:1440] == stamps
    kept = ["2024-01-07 10:15", "2024-01-07", "2024-01-07T23:30Z", "2024-01-07 24:00", "10:15"]
    assert split.column(0, date_lengths).to_pylist() == ["2024-01-07"] * 1440 + kept

    use_small_blocks()
    path = written(tmp_path, "\n".join(["date", *stamps, *odd[:3], "Exported 2024-01-09 10:15"]))
    assert counted(path, by=["period"], calendar={"timezone": "Europe/Berlin"}) == {"2024-W01": 1442, "2024-W02": 1}


@pytest.mark.parametrize("space", [" ", "\t", "\u00a0", "\u3000"])
def test_an_id_is_trimmed_of_any_space_even_if_it_is_the_only_one_in_its_block(space):
    ids = pa.array(["a", "b", f"c{space}"])
    assert Block(lambda _: ids, np.arange(3)).text(0).to_pylist() == ["a", "b", "c"]


def test_a_spilled_batch_comes_back_unchanged_whatever_the_range_of_its_integers():
    columns = {
        f"{kind}, {low} to {high}": pa.array([high, low, high], kind)
        for kind, limit in ((pa.int32(), 2**31), (pa.int64(), 2**63))
        for span in (0, 255, 256, 65_535, 65_536, 2**32 - 1)
        for low, high in ((-limit, span - limit), (limit - 1 - span, limit - 1), (-limit, limit - 1))
    }
    batch = pa.record_batch(columns | {"null": [1, None, 2], "text": ["a", "", None]})
    spill = SpillFile()
    assert spill.put(batch).size < len(batch.serialize())
    assert all(spill.put(each).load().equals(each) for each in (batch, batch.slice(1), batch.slice(0, 0)))


def test_entries_whose_sum_would_overflow_stay_apart():
    entries = np.array(
        [(0, 1, 2**30, 0)] * 2 + [(1, 1, 0, 1)] * 128 + [(2, 1, 3, 0), (2, 1, -3, 0)], dtype=LEDGER_ENTRY
    )
    assert Counter(ledger.sum_entries(entries).tolist()) == {(0, 1, 2**30, 0): 2, (1, 1, 0, 1): 128, (2, 1, 0, 0): 1}
