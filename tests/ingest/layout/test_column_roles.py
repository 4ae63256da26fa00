"""The reader works out what each column means. The agencies' files here are made up to resemble real ones."""

import pytest

from stream_detect import InputError, InputWarning
from stream_detect.ingest.formats import delimited
from stream_detect.ingest.hl7.visit_ids import KEY_VARIABLE
from tests.support.files import counted, published, written
from tests.support.hl7_messages import PERSONAL, adt, batch, one_stay

pytestmark = pytest.mark.filterwarnings("error::stream_detect.InputWarning")

AGES = {"series": {"strata": ["age_group"]}}
COUNTS = {("2020-W53", "A"): 2, ("2021-W01", "B"): 1}
SHAPES = {
    "case list": "Date of Onset,County\n2020-12-28,A\n2021-01-03,A\n2021-01-04,B\n",
    "usual names": "WEEK_ENDING;District;Number of cases\n03.01.2021;A;2\n10.01.2021;B;1\n31.01.2021;B;0\n",
    "year and week": "Year,Week,Region,Cases\n2020,53,A,2\n2021,1,B,1\n",
    "year and week as floats": "year,week,region,count\n2020.0,53.0,A,2.0\n2021.0,1.0,B,1.0\n",
    "year and week in one": "yearweek,region,count\n202053,A,2\n202101,B,1\n",
    "year, month and day": "year,month,day,region,n\n2020,12,28,A,2\n2021,Jan,4,B,1\n",
    "serials": "date,region,count\n44193,A,2\n44200.5,B,1\n",
    "month names": 'date,region,count\n"December 28, 2020",A,2\n4. Januar 2021,B,1\n',
    "wide": "date,A,B\n2020-12-28,2,0\n2021-01-04,0,1\n",
    "wide with totals": "Measles by week\n\nyear,week,A,B,Total\n2020,53,2,0,2\n2021,1,0,1,1\nTotal,,2,1,3\n",
    "year and week with a total": "year,week,region,count\n2020,53,A,2\n2021,1,B,1\nTotal,54,,3\n",
    "weeks in words": 'week,region,count\n"Week 53, 2020",A,2\n2021 KW 1,B,1\n',
    "compact timestamps": "date,region,count\n202012281030,A,2\n20210104T233000Z,B,1\n",
    "weekdays and zones": "date,region,count\nMon 28/12/2020 10.30,A,2\nMon Jan 04 2021 10:00:00 GMT+0100 (CET),B,1\n",
    "JSON in milliseconds": '{"data": [{"date": 1609113600000, "region": "A", "count": 2},\n'
    '{"date": 1609718400000, "region": "B", "count": 1}]}',
    "rarer names": "Date of first symptoms,Export date,County of residence,weekly_count\n"
    "2020-12-28,,A,2\n2021-01-04,,B,1\n",
    "footnotes": "date,region,count\n----,---,---\n2020-12-28,A,2\n2021-01-04,B,1\n\nSource: lab, 2021\n(2 rows)\n",
    "guarded cells": 'date,region,count\n2020-12-28,="A",2E+00\n2021-01-04,"=""B""",1\n',
    "R's write.table": '"date" "region" "count"\n"1" 2020-12-28 "A" 2\n"2" 2021-01-04 "B" 1\n',
    "wide under no name": ",A,B\n2020-12-28,2,0\n2021-01-04,0,1\n",
    "wide with Idaho": "date,A,B,ID,IA,IL,IN\n2020-12-28,2,0,0,0,0,0\n2021-01-04,0,1,0,0,0,0\n",
    "one column a week": "Place,2020-W53,2021-W01,Total\nA,2,0,2\n\nB,0,1,1\nTotal,2,1,3\n",
    "a pivot table's totals": "Étiquettes de lignes;A;B;Total général\n28/12/2020;2;0;2\n04/01/2021;0;1;1\n"
    "Total général;2;1;3\n",
    "subtotals": "region,date,count\nA,2020-12-28,2\nA Total,,2\nB,2021-01-04,1\nB Total,,1\n,,3\n",
    "a total in words": "date,region\n2020-12-28,A\n2020-12-29,A\n2021-01-04,B\nTotal: 3 cases\n",
    "a total with no code": "FIPS,County,12/28/20,1/4/21\nA,Lee,2,0\nB,Polk,0,1\n,Total,2,1\n",
    "a database's footer": "date,region,count\n2020-12-28,A,2\n2021-01-04,B,1\n2 rows in set (0.00 sec)\n",
    "wide with row numbers": "Obs,date,quarter,A,B\n1,2020-12-28,4,2,0\n2,2021-01-04,1,0,1\n",
    "a year under a rarer name": "Year of onset,Birth year,Week,Region,Cases\n2020,1990,53,A,2\n2021,1991,1,B,1\n",
    "weeks that repeat the date": "Meldedatum,Jahr,KW,Kreis\n2021-01-02,2021,53,A\n2020-12-29,2020,53,A\n"
    "2021-01-04,2021,1,B\n",
    "R's names for dates": "region,X2020.12.28,X2021.01.04\nA,2,0\nB,0,1\n",
    "Portuguese": "Ano;Semana epidemiológica;UF;Casos confirmados\n2020;53;A;2\n2021;1;B;1\n",
    "times in words": "date;region;count\n28/12/2020 10h30;A;1\n28.12.2020 10:30 Uhr;A;1\nJan  4 2021 12:00AM;B;1\n"
    "terça-feira, 5 de janeiro de 2021;B;0\n",
    "three decimals": "date;region;count\n2020-12-28;A;2.000\n2021-01-04;B;1.000\n2021-01-05;B;0.000\n",
    "JSON that omits a count": '{"date": "2020-12-28", "region": "A", "count": 2}\n'
    '{"date": "2021-01-04", "region": "B"}\n',
    "SaTScan": "A 2 2020/12/28\nB   1\t2021/1/4\n",
    "SaTScan with covariates": "A 1 12/28/2020 1 2\nA 1 1/3/2021 2 2\nB 1 1/4/2021 1 1\n",
}


@pytest.mark.parametrize("small_block_bytes", [delimited.SMALL_BLOCK_BYTES, 0], ids=["short", "as if long"])
@pytest.mark.parametrize("content", SHAPES.values(), ids=SHAPES)
def test_every_shape_gives_the_same_counts(tmp_path, monkeypatch, content, small_block_bytes):
    monkeypatch.setattr(delimited, "SMALL_BLOCK_BYTES", small_block_bytes)
    assert counted(written(tmp_path, content)) == COUNTS


REFUSED = {
    "row 3: date is empty": "note,date,region\n,2024-01-01,A\nNote: no date,,B\n",
    "row 3: date 'unsure'": "date,region\n2024-01-01,A\nunsure\n",
    "row 2: count '<5' is not a number": "date,count\n2024-01-01,<5\n",
    "row 2: count '1.234' could be 1234": "date,count\n2024-01-01,1.234\n",
    "'13-01-24' could start with its year": "date\n13-01-24\n",
    "time zone that is not that of calendar.timezone": "date\n2024-01-01 10:00 CST\n",
    "has the dates 'Swab date', 'Result date'": "Swab date,Result date\n2024-01-01,2024-01-02\n",
    "more than one column 'Cases'": ",North,South\ndate,Cases,Cases\n2024-01-01,1,2\n",
    "'season' does not say in which year": "season,week,cases\n2023/24,52,1\n",
    "has the years 'Onset year', 'Sample year'": "Onset year,Sample year,week\n2023,2024,52\n",
    "has no column of dates": "Birth date,region\n1990-01-01,A\n",
    "row 3: count '-4' is negative": "region,2024-W01,2024-W02\nA,1,2\nB,3,-4\n",
}


@pytest.mark.parametrize(("cause", "content"), REFUSED.items(), ids=REFUSED)
def test_what_could_be_misread_is_refused(tmp_path, cause, content):
    with pytest.raises(InputError, match=cause):
        counted(written(tmp_path, content))


def test_counts_under_any_name_are_told_from_a_case_lists_numbers(tmp_path):
    rows = "".join(f"2024-W{week:02d},{region},5\n" for week in range(1, 9) for region in "AB")
    with pytest.warns(InputWarning, match="'salmonella' is read as counts"):
        assert counted(written(tmp_path, f"week,region,salmonella\n{rows}"), by=["region"]) == {"A": 40, "B": 40}
    with pytest.warns(InputWarning, match="each row counts as one case"):
        assert counted(written(tmp_path, f"week,region,contact_count\n{rows * 2}"), by=["region"]) == {"A": 16, "B": 16}


def test_a_cluster_is_not_split_by_how_its_place_was_typed(tmp_path):
    def rows(*regions):
        return "date,region\n" + "".join(f"2024-01-01,{region}\n" for region in regions)

    paths = (
        written(tmp_path, rows("BAD TÖLZ", "bad  tölz.", "Unknown")),
        written(tmp_path, rows(*["Bad Tölz"] * 2), "b"),
    )
    with pytest.warns(InputWarning, match="'BAD TÖLZ' as 'Bad Tölz'"):
        assert counted(*paths, by=["region"]) == {"Bad Tölz": 4, "unknown": 1}
    written(tmp_path, "region\nBad tölz\na\nA\n", "regions.csv")
    with pytest.warns(InputWarning, match="'BAD TÖLZ' as 'Bad tölz'"):
        counts = counted(
            written(tmp_path, rows("BAD TÖLZ", "a", "A")), by=["region"], series={"regions": "regions.csv"}
        )
    assert counts == {"Bad tölz": 1, "a": 1, "A": 1}


def test_one_name_in_two_states_is_pointed_out(tmp_path):
    with pytest.warns(InputWarning, match="'Lee' is in both 'Iowa' and 'Texas'"):
        counted(written(tmp_path, "date,county,state\n2024-01-01,Lee,Iowa\n2024-01-01,Lee,Texas\n"))


def test_an_ages_unit_may_have_a_column_of_its_own(tmp_path):
    path = written(tmp_path, "date,age,age_unit\n2024-01-01,18,months\n2024-01-01,18,years\n2024-01-01,>90,\n")
    assert counted(path, by=["age_group"], **AGES) == {"0-4": 1, "15-44": 1, "65+": 1}


def test_the_settings_map_other_names_and_can_leave_a_column_unread(tmp_path):
    path = written(tmp_path, "Wann,Wo,Wieviele,id\n2020-12-28,A,2,7\n2021-01-04,B,1,7\n")
    assert counted(path, input={"columns": {"date": "wann", "region": "Wo", "count": "Wieviele", "id": ""}}) == COUNTS
    with pytest.raises(InputError, match="no column 'Woo' to read as region; did you mean 'wo'"):
        counted(path, input={"columns": {"date": "Wann", "region": "Woo"}})
    with pytest.raises(InputError, match=r"'regoin' is not a field.*did you mean 'region'"):
        counted(path, input={"columns": {"regoin": "Wo"}})


def test_a_week_that_does_not_exist_is_refused_from_two_columns_too(tmp_path):
    with pytest.raises(InputError, match=r"row 3: year and week '2021-W53'.*2021 has 52 weeks"):
        counted(written(tmp_path, "year,week,count\n2021,52,1\n2021,53,1\n"))


@pytest.mark.parametrize(("weeks", "label"), [("iso", "2024-W09"), ("cdc", "2024-W10")])
def test_a_sunday_is_in_the_week_of_the_calendar(tmp_path, weeks, label):
    assert counted(written(tmp_path, "date\n3 Mar 2024\n"), by=["period"], calendar={"weeks": weeks}) == {label: 1}


def test_an_empty_count_is_missing_unless_the_settings_say_zero(tmp_path):
    path = written(tmp_path, "date,A,B\n2024-01-01,7,\n2024-01-08,NA,1\n")
    with pytest.warns(InputWarning, match="empty cells are missing counts"):
        assert counted(path)["2024-W01", "B"] is None
    zeros = counted(path, input={"empty_count": "zero"})
    assert zeros == {("2024-W01", "A"): 7, ("2024-W02", "A"): None, ("2024-W02", "B"): 1}


def test_ages_fall_into_the_configured_bands(tmp_path):
    ages = ["0", "6 months", "17.9", "18", "101", "NA"]
    path = written(tmp_path, "date,Age\n" + "".join(f"2024-01-01,{age}\n" for age in ages))
    counts = counted(path, by=["age_group"], input={"age_bands": [0, 18, 65]}, **AGES)
    assert counts == {"0-17": 3, "18-64": 1, "65+": 1, "unknown": 1}
    with pytest.raises(InputError, match=r"row 2: .*'999' is not an age"):
        counted(written(tmp_path, "date,age\n2024-01-01,999\n"), **AGES)


def test_declared_totals_are_not_counted_twice_and_undeclared_ones_are_pointed_out(tmp_path):
    path = written(tmp_path, "date,region,sex,count\n" + "".join(
        f"2024-01-01,{row}\n" for row in ("A,f,1", "A,m,2", "A,both,3", "All,f,1", "All,m,2", "All,both,3")
    ))  # fmt: skip
    assert counted(path, input={"totals": {"region": "All", "sex": ["both"]}}) == {("2024-W01", "A"): 3}
    with pytest.warns(InputWarning, match="--total") as caught:
        counted(path)
    assert {str(each.message).split()[-1] for each in caught} == {"'region=All'.", "'sex=both'."}


def test_regions_that_the_regions_file_lacks_are_named_and_counted(tmp_path):
    written(tmp_path, "region\n01001\n", "regions.csv")
    path = written(tmp_path, "date,region\n2024-01-01,01001\n2024-01-01,1001\n2024-01-01,Atlantis\n")
    with pytest.warns(
        InputWarning, match=r"not in the regions file.*'1001', 'Atlantis'. Is '1001' meant to be '01001'"
    ):
        assert len(counted(path, series={"regions": "regions.csv"})) == 3


def test_the_eu_tools_line_list_counts_on_the_date_of_report(tmp_path):
    content = (
        '"case_id","date_report","date_onset","country_id","state_id","county","county_id","age","age_group","pathogen"\n'
        '1,"2021-01-15","2021-01-02","XY","XY","North","XY01",57,"55-59","Pertussis"\n'
        '2,"2021-01-18",NA,"XY","XY",NA,NA,2,"00-04","Pertussis"\n'
    )
    assert counted(written(tmp_path, content), by=("period", "condition", "region", "age_group"), **AGES) == {
        ("2021-W02", "Pertussis", "XY01", "55-59"): 1,
        ("2021-W03", "Pertussis", "unknown", "00-04"): 1,
    }


def test_an_rki_table_loses_its_totals(tmp_path):
    rows = [
        "Meldewoche Region Region_Id Altersgruppe Fallzahl Inzidenz",
        *("2020-W01 Deutschland 00 00+ 6 0.1", "2020-W01 Deutschland 00 00-14 6 0.2"),
        *("2020-W01 Hamburg 02 00+ 5 0.3", "2020-W01 Hamburg 02 00-14 4 0.4", "2020-W01 Hamburg 02 Unbekannt 1 NA"),
        *("2020-W01 Unbekannt NA 00+ 1 NA", "2020-W01 Unbekannt NA 00-14 1 NA"),
    ]
    path = written(tmp_path, "\n".join(rows).replace(" ", "\t").encode("utf-8-sig"))
    assert counted(path, by=["region"]) == {"02": 5, "unknown": 1}
    assert counted(path, by=["age_group"], **AGES) == {"00-14": 5, "unknown": 1}


def test_survstats_exports_take_their_year_from_their_names(tmp_path):
    def export(name, week):
        text = f'"Week of notification"\t"County"\r\n""\t"Süd County"\t"Nord"\t"Unknown"\r\n"{week}"\t"2"\t""\t"1"\r\n'
        return written(tmp_path, text.encode("utf-16"), name)

    paths = export("salmonella_2020.csv", "53"), export("salmonella_2021.csv", "01")
    assert counted(*paths, by=("condition", "period", "region")) == {
        ("salmonella", week, region): count
        for week in ("2020-W53", "2021-W01")
        for region, count in (("Süd County", 2), ("unknown", 1))
    }
    with pytest.raises(InputError, match=r"has no year.*file's name"):
        counted(export("salmonella.csv", "01"))


ESSENCE = (
    "C_BioSense_ID,C_Visit_Date_Time,Date,Region,Age,Sex,ChiefComplaintOrig,DischargeDiagnosis\n"
    '2024.03.04.1_VN-7731,2024-03-04 10:15:00.000,03/04/2024,WA_King,39,F,"fever, pet pangolin",\n'
    '2024.03.04.1_VN-7731,2024-03-04 10:15:00.000,03/04/2024,WA_King,39,F,"fever, pet pangolin",\n'
    "2024.03.05.1_2,2024-03-05 23:50:00.000,03/05/2024,WA_King,3,M,denies fever,;A08.4;\n"
    "2024.03.06.1_3,2024-03-06 08:00:00.000,03/06/2024,WA_Pierce,70,F,ankle,;S93.4;\n"
)
SYNDROMES = [{"name": "fever", "words": ["fever"]}, {"name": "gi", "words": ["vomit*"], "icd10": ["A08"]}]


def test_essences_visits_count_once_for_each_of_their_syndromes_and_leave_no_personal_data(tmp_path, monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, "a secret that is long enough")
    path = written(tmp_path, ESSENCE)
    assert counted(path, by=("period", "condition", "region", "age_group"), syndrome=SYNDROMES, **AGES) == {
        ("2024-W10", "fever", "WA_King", "15-44"): 1,
        ("2024-W10", "gi", "WA_King", "0-4"): 1,
    }
    assert not [word for word in PERSONAL if word in str(published(path, syndrome=SYNDROMES))]


def test_a_later_essence_export_moves_a_visit_to_another_syndrome(tmp_path):
    paths = written(tmp_path, ESSENCE), written(tmp_path, ESSENCE.replace('"fever,', '"vomiting,'), "later.csv")
    assert counted(*paths, by=["condition"], syndrome=SYNDROMES) == {"gi": 2}


def test_with_no_syndromes_essences_visits_are_those_of_one_query(tmp_path):
    with pytest.warns(InputWarning, match="each visit is a case of 'injury'"):
        assert counted(written(tmp_path, ESSENCE, "injury.csv"), by=["condition"]) == {"injury": 3}


def test_a_visits_hl7_messages_merge_across_files_and_beside_a_table(tmp_path):
    first, *later = one_stay()
    paths = [
        written(tmp_path, batch(*later), "b.hl7"),
        written(tmp_path, batch(first, adt(visit="2")), "a.hl7"),
        written(tmp_path, "date,region\n2024-03-05,53033\n"),
    ]
    counts = counted(*paths, by=("condition", "region"), syndrome=SYNDROMES)
    assert counts == {("gi", "53053"): 1, ("fever", "53033"): 1, ("measles", "53033"): 1}
