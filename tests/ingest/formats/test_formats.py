"""One table gives the same reports in every format, and an archive cannot fill the disk."""

import datetime as dt
import gzip
import io
import json
import zipfile

import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from stream_detect import InputError, InputWarning
from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.formats import archives, sheet_xml
from stream_detect.model.geography import Region
from tests.support.files import counted, published, written

ROWS = [("2024-03-04", "Köln", 3), ("2024-03-25", "Köln", 1234), ("2024-03-25", "01001", 2), ("2024-04-01", "x", None)]
FRAME = pd.DataFrame(ROWS, columns=["date", "region", "count"])
CSV = FRAME.to_csv(index=False, lineterminator="\n").encode()
COUNTS = {("2024-W10", "Köln"): 3, ("2024-W13", "Köln"): 1234, ("2024-W13", "01001"): 2, ("2024-W14", "x"): None}


def excel(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return file.getvalue()


def sheet_rows(spell):
    return [["Date", "Region", "Count"], *([spell(dt.date.fromisoformat(day)), *rest] for day, *rest in ROWS)]


FORMATS = {
    "csv": lambda: CSV,
    "tsv": lambda: CSV.replace(b",", b"\t"),
    "csv.gz": lambda: gzip.compress(CSV),
    "zip": lambda: zipped(table=CSV),
    "jsonl": lambda: FRAME.to_json(orient="records", lines=True),
    "jsonl.gz": lambda: gzip.compress(FRAME.to_json(orient="records", lines=True).encode("utf-16")),
    "json": lambda: FRAME.to_json(orient="records", indent=2),
    "parquet": lambda: FRAME.to_parquet(),
    "typed parquet": lambda: FRAME.astype({"date": "M8[ns]", "region": "category", "count": "Int32"}).to_parquet(),
    "parquet indexed by date": lambda: FRAME.astype({"date": "M8[s]"}).set_index("date").to_parquet(),
    "parquet.gz": lambda: gzip.compress(FRAME.to_parquet()),
    "xlsx": lambda: excel(cases=sheet_rows(lambda day: day)),
    "xlsx with serials": lambda: excel(cases=sheet_rows(lambda day: (day - dt.date(1899, 12, 30)).days)),
    "xlsx with a cover": lambda: excel(about=[["Read me"]], cases=[["Measles"], [], *sheet_rows(str), [], ["Total"]]),
}


@pytest.mark.parametrize("make", FORMATS.values(), ids=FORMATS)
def test_the_content_tells_the_format(tmp_path, make):
    assert counted(written(tmp_path, make(), "measles.dat")) == COUNTS


def test_a_case_list_keeps_its_ids_however_it_is_encoded_or_packed(tmp_path):
    text = "date,region\n2024-01-01,Köln\n\n2024-01-02,Bonn\n"
    for name, content in {
        "measles.csv": text,
        "measles_2024.txt": text.replace("\n", "\r\n").encode("utf-16"),
        "measles.csv.gz": gzip.compress(text.encode()),
    }.items():
        # If these ids changed, lists that have already been sent would count again.
        assert [report["id"] for report in published(written(tmp_path, content, name))] == [
            "list-0795a3ceba06b2a00e51-1",
            "list-0795a3ceba06b2a00e51-2",
        ]
    assert published(written(tmp_path, "date,count\n2024-01-01,3\n"))[0]["id"] == "table-7dcc674316847af1737563c2"


def test_the_topics_own_json_is_read_back_as_it_was(tmp_path):
    reports = [
        {"id": "a", "condition": "mumps", "date": "2024-01-01", "strata": {"sex": "f"}},
        {"id": "b", "condition": "mumps", "date": "2024-01-02", "region": "01001", "count": 2, "name": "Ann"},
    ]
    path = written(tmp_path, "\n".join(map(json.dumps, reports)))
    counts = counted(path, by=("region", "sex"), series={"strata": ["sex"]})
    assert counts == {("unknown", "f"): 1, ("01001", "unknown"): 2}


def test_a_second_sheet_is_named_and_can_be_chosen(tmp_path):
    path = written(tmp_path, excel(old=[["date"], ["2023-01-02"]], new=[["date"], ["2024-01-01"]]))
    with pytest.warns(InputWarning, match="only the sheet 'old' was read, not 'new'"):
        assert counted(path, by=["period"]) == {"2023-W01": 1}
    assert counted(path, by=["period"], input={"sheet": "NEW"}) == {"2024-W01": 1}
    with pytest.raises(InputError, match="no sheet 'newer'; did you mean 'new'"):
        counted(path, input={"sheet": "newer"})


def test_a_code_that_a_spreadsheet_took_for_a_number_gets_its_zero_back_from_the_regions_file(tmp_path):
    written(tmp_path, "region\n01001\n", "regions.csv")
    path = written(tmp_path, excel(cases=[["date", "region"], ["2024-01-01", 1001]]))
    assert counted(path, by=["region"], series={"regions": "regions.csv"}) == {"01001": 1}


def test_the_regions_and_their_populations_may_be_in_any_format_and_under_usual_names(tmp_path):
    rows = [["Counties"], ["Code", "Pop", "Neighbors", "Parent"], ["A", 10, "B", "x"], ["B", 20], ["X"], ["Total", 30]]
    written(tmp_path, excel(counties=rows), "regions.xlsx")
    written(tmp_path, gzip.compress(b"Year;County;Population\n2023;A;1.000\n2024;a;1.100\n"), "people.csv.gz")
    written(tmp_path, "date,region,population\n2023-01-01,A,1000\n2024-01-01,A,1100\n", "people.csv")
    settings, plain = (
        build_settings({"series": {"regions": "regions.xlsx", "population": name}}, tmp_path)
        for name in ("people.csv.gz", "people.csv")
    )
    assert settings.regions == {"A": Region(None, 10, ("B",), parent="X"), "B": Region(None, 20), "X": Region()}
    assert sorted(settings.population.given["A",].values()) == [1000, 1100]
    assert settings.population.given == plain.population.given


BROKEN = {
    "is an archive or Excel workbook that cannot be unpacked": lambda: gzip.compress(CSV)[:-12],
    "is not a whole Parquet file": lambda: FRAME.to_parquet()[:-20],
    "is a zip archive with 2 tables": lambda: zipped(a=CSV, b=CSV),
    "row 2: is not one JSON object": lambda: '{"date": "2024-01-01"}\n{"date": "2024-01\n',
    "row 3: date 'soon'": lambda: excel(cases=[["date"], ["2024-01-01"], ["soon"]]),
    "is a PDF document": lambda: b"%PDF-1.7\n",
}


@pytest.mark.parametrize(("cause", "make"), BROKEN.items(), ids=BROKEN)
def test_a_broken_file_is_refused_with_the_cause(tmp_path, cause, make):
    with pytest.raises(InputError, match=f"measles.csv.*{cause}"):
        counted(written(tmp_path, make()))


REPEATS = b"date\n" + b"2024-01-01\n" * 200_000
HIGHLY_COMPRESSED = {
    "gzip": lambda: gzip.compress(REPEATS),
    "zip": lambda: zipped(table=REPEATS),
    "parquet": lambda: pd.DataFrame({"date": ["2024-01-01"] * 200_000}).to_parquet(),
    "xlsx": lambda: excel(cases=[["date", "note"], *(["2024-01-01", "x" * 30_000] for _ in range(100))]),
}


@pytest.mark.parametrize("make", HIGHLY_COMPRESSED.values(), ids=HIGHLY_COMPRESSED)
def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, make):
    path = written(tmp_path, make())
    assert counted(path)
    monkeypatch.setattr(archives, "UNPACKED_BYTES", 2**20)
    monkeypatch.setattr(sheet_xml, "MAX_WORKBOOK_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MiB"):
        counted(path)


def with_cells(rows, merged=(), **cells):
    """Return a workbook of some rows, with more cells at the given places."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    for area in merged:
        book.active.merge_cells(area)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("place", ["AB1048576", "XFD1048576"])
def test_a_stray_cell_far_from_the_table_takes_no_room(tmp_path, place):
    rows = [["date", None, "region", "count"], ["2024-03-04", None, "A", 1], *[[]] * 40, ["2024-03-04", None, "B", 2]]
    content = with_cells([*rows, ["2024-03-11", None, None, 4]], ["C43:C44", "A1:B1"], **{place: "x"})
    sheet = CalamineWorkbook.from_filelike(sheet_xml.prepared(io.BytesIO(content), "")[0]).get_sheet_by_index(0)
    assert sheet.height * sheet.width < 200
    assert counted(written(tmp_path, content), by=["region"]) == {"A": 1, "B": 6}


def test_a_shrunk_sheet_keeps_its_row_numbers_and_its_ids(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="row 900000: date 'soon'"):
        counted(written(tmp_path, with_cells([["date"], ["2024-03-04"]], A900000="soon")))
    path = written(tmp_path, with_cells([[], [None, "date"], [None, dt.date(2024, 3, 4)]], B90="2024-03-05", Z50=1))
    unshrunk = published(path)
    monkeypatch.setattr(sheet_xml, "_SPARE_CELLS", 0)
    assert published(path) == unshrunk


def test_a_sheet_whose_filled_rows_and_columns_pass_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet_xml, "MAX_SHEET_CELLS", 50)
    with pytest.raises(InputError, match="uses 31 rows and 2 columns"):
        counted(written(tmp_path, with_cells([["date"]], XFD1048576="x")))


def test_a_workbooks_error_cell_makes_a_bad_row(tmp_path):
    content = with_cells([["date", "count", "note"], ["2024-03-04", 1, "#NAME?"], ["2024-03-11", "#REF!"]])
    with pytest.raises(InputError, match=r"^[^\n]*row 3: count '#REF!' is a spreadsheet's error$"):
        counted(written(tmp_path, content), input={"empty_count": "zero"})
