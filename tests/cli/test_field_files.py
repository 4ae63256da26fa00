"""These tests read the agencies' own files, which cannot be shipped with the project.

FIELD_FILES names a folder with the EU Signal Detection Tool's sample as pertussis_line_list.csv, the RKI's open data on
influenza as rki_influenza.tsv, and SurvStat's salmonellosis by week and county as survstat/salmonella_2020.csv.
"""

import csv
import os
from collections import Counter
from pathlib import Path

import pytest

from tests.support.files import counted

FOLDER = Path(os.environ.get("FIELD_FILES", ""))

pytestmark = pytest.mark.skipif(not (FOLDER / "survstat").is_dir(), reason="FIELD_FILES names no folder of them")


def rows_of(name, **dialect):
    return list(csv.DictReader((FOLDER / name).read_text("utf-8-sig").splitlines(), **dialect))


def test_every_case_in_the_eu_tools_sample_counts_in_its_county():
    regions = Counter(row["county_id"].replace("NA", "unknown") for row in rows_of("pertussis_line_list.csv"))
    assert counted(FOLDER / "pertussis_line_list.csv", by=["region"]) == regions


def test_the_rkis_parts_add_up_to_its_national_totals():
    rows = rows_of("rki_influenza.tsv", delimiter="\t")
    totals = {
        row["Meldewoche"]: int(row["Fallzahl"]) for row in rows if row["Region_Id"] + row["Altersgruppe"] == "0000+"
    }
    assert counted(FOLDER / "rki_influenza.tsv", by=["period"]) == {week: n for week, n in totals.items() if n}


def test_survstats_export_is_counted_whole_through_kafka(deployment):
    deployment.start_worker()
    deployment.command("load", FOLDER / "survstat/salmonella_2020.csv")
    deployment.wait_until_counted()
    assert sum(count for count, _ in deployment.ledger.values()) == 8766
    assert len({period for _, _, period in deployment.ledger}) == 53
