"""Each case of a table counts once, whatever totals the table has. Disjoint parts are added up in silence."""

import numpy as np
import pytest

from stream_detect import InputError
from stream_detect.ingest.count_tables import count_table
from tests.support.files import published, written
from tests.support.tables import long_table, read, seasonal_counts, wide_table

AGES = {"series": {"strata": ["age_group"]}}
A, B, C, D = PARTS = seasonal_counts([40, 25, 60, 12])
ALL, FEW = PARTS.sum(axis=0), seasonal_counts([4], seed=1)[0]
YOUNG = np.random.default_rng(2).binomial(ALL, 0.3)
WOMEN = np.random.default_rng(3).binomial(ALL, 0.5)
REGIONS = {"Ash": A, "Elm": B, "Oak": C, "Yew": D}
SUMS = {name: counts.sum() for name, counts in REGIONS.items()}
ONE = {"unknown": ALL.sum()}


def keyed(form, series=REGIONS):
    return {form.format(name): counts for name, counts in series.items()}


def two_margins(nation="XX", every_age="00+", corner=True):
    by_age = {f"{nation},00-14": YOUNG, f"{nation},15+": ALL - YOUNG}
    both = {f"{nation},{every_age}": ALL} if corner else {}
    return long_table("location,age_group,value", both | by_age | keyed("{}," + every_age))


def crossed():
    series = {}
    for seed, (name, counts) in enumerate(REGIONS.items()):
        women = np.random.default_rng(seed).binomial(counts, 0.5)
        series |= {f"{name},F": women, f"{name},M": counts - women, f"{name},T": counts}
    return series | {f"Land,{sex}": sum(series[f"{name},{sex}"] for name in REGIONS) for sex in "FMT"}


LEVELS = REGIONS | {"North": A + B, "South": C + D}
SETTLED = {
    "a nation": (long_table("region,cases", REGIONS | {"Land": ALL}), SUMS),
    "a nation with cases of no region": (long_table("region,cases", REGIONS | {"Land": ALL + FEW}), SUMS),
    "a named total that does not add up": (long_table("region,cases", REGIONS | {"Total": 2 * ALL}), SUMS),
    "a total with an empty label": (long_table("region,cases", REGIONS | {"": ALL}), SUMS),
    "three levels": (long_table("region,cases", LEVELS | {"Land": ALL}), SUMS),
    "two levels and no nation": (long_table("region,cases", LEVELS), SUMS),
    "one subtotal": (long_table("region,cases", REGIONS | {"Vale": B + D}), SUMS),
    "a total in the last weeks": (long_table("region,cases", REGIONS | {"Land": [None] * 22 + [*ALL[22:]]}), SUMS),
    "subtotals under one name": (
        long_table(
            "state,county,cases",
            {"N,Ash": A, "N,Elm": B, "N,All": A + B, "S,Oak": C, "S,Yew": D, "S,All": C + D, "All,All": ALL},
        ),
        SUMS,
    ),
    "a wide table": (wide_table(LEVELS | {"Land": ALL}), SUMS),
    "a wide table that does not add up": (wide_table(REGIONS | {"Land": ALL + FEW}), SUMS),
    "two margins": (two_margins(), SUMS),
    "a total that is spelt in two ways": (two_margins().replace("XX", "xx", 1), SUMS),
    "two margins under any names": (two_margins("Land", "any"), SUMS),
    "two margins and no grand total": (two_margins("Land", "any", corner=False), SUMS),
    "totals in two crossed columns": (long_table("region,sex,cases", crossed()), SUMS),
    "a total that its parts fall short of": (
        long_table("age,value", {"0-14": YOUNG, "15-64": (ALL - YOUNG) // 2, "total": ALL}),
        ONE,
    ),
    "two breakdowns beside a total": (
        long_table("group,n", {"young": YOUNG, "old": ALL - YOUNG, "F": WOMEN, "M": ALL - WOMEN, "Overall": ALL}),
        ONE,
    ),
    "ages within ages": (long_table("age_group,n", {"0-4": A, "5-17": B, "0-17": A + B, "18+": C + D}), ONE),
    "subtypes within types": (
        long_table("type,subtype,n", {"Flu,total": ALL, "A,total": A + B, "A,H1": A, "A,H3": B, "B,total": C + D}),
        ONE,
    ),
    "rows with ids": (
        "\n".join(
            f"{number or 'id'},{line}"
            for number, line in enumerate(long_table("region,cases", REGIONS | {"Land": ALL}).split())
        ),
        SUMS,
    ),
}


@pytest.mark.parametrize(("content", "expected"), SETTLED.values(), ids=SETTLED)
def test_totals_that_the_file_settles_count_once_and_are_named(tmp_path, content, expected):
    counts, said = read(tmp_path, content)
    assert counts == expected
    assert "--total" in said
    assert "count twice" not in said


@pytest.mark.parametrize("name", ["three levels", "two margins", "a total in the last weeks"])
def test_a_table_that_is_larger_than_the_sample_gives_the_same_counts(tmp_path, monkeypatch, name):
    monkeypatch.setattr(count_table, "_SAMPLE_CELLS", 0)
    monkeypatch.setattr(count_table, "CELLS_AT_ONCE", 120)
    content, expected = SETTLED[name]
    assert read(tmp_path, content)[0] == expected


def test_totals_after_a_hundred_thousand_rows_are_found(tmp_path):
    counts = seasonal_counts([5] * 700, weeks=150)
    content = long_table("region,cases", {f"r{number:03d}": each for number, each in enumerate(counts)})
    totals = long_table("region,cases", {"Land": counts.sum(axis=0)}).split("\n", 1)[1]
    assert sum(read(tmp_path, content + totals)[0].values()) == counts.sum()


def test_states_among_their_counties_are_found_in_a_few_weeks(tmp_path):
    counties = seasonal_counts(np.linspace(10, 80, 16), weeks=14)
    series = dict(
        zip("abcdefghijklmnopWXYZ", [*counties, *(counties[at::4].sum(axis=0) for at in range(4))], strict=True)
    )
    assert set(read(tmp_path, long_table("region,cases", series))[0]) == set("abcdefghijklmnop")


def test_a_total_stays_where_it_has_no_parts(tmp_path):
    late = {name: [None] * 10 + [*counts[10:]] for name, counts in REGIONS.items()}
    counts, _ = read(tmp_path, long_table("region,cases", late | {"Total": ALL}))
    assert counts == {name: each[10:].sum() for name, each in REGIONS.items()} | {"unknown": ALL[:10].sum()}


def test_of_two_margins_the_regions_are_read_unless_an_option_chooses_the_ages(tmp_path):
    counts, said = read(tmp_path, two_margins(), by=("region", "age_group"), **AGES)
    assert counts == {(name, "unknown"): cases for name, cases in SUMS.items()}
    assert "--total 'age_group=00+'" in said
    by_age, _ = read(tmp_path, two_margins(), by=["age_group"], input={"totals": {"age_group": "00+"}}, **AGES)
    assert by_age == {"00-14": YOUNG.sum(), "15+": (ALL - YOUNG).sum()}
    assert read(tmp_path, two_margins(), input={"totals": {"age_group": "00+", "region": "XX"}}) == (SUMS, "")


@pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")
def test_only_the_rows_that_count_are_sent(tmp_path):
    reports = published(written(tmp_path, two_margins()))
    assert ({report["region"] for report in reports}, len(reports)) == (set(REGIONS), PARTS.size)


def test_an_rki_table_with_separate_margins_gives_its_states(tmp_path):
    rows = [
        "Deutschland 00 00+ 9",
        "Deutschland 00 00-04 5",
        "Deutschland 00 05-14 4",
        "Nord 01 00+ 6",
        "Sued 02 00+ 3",
    ]
    lines = ["Meldewoche Region Region_Id Altersgruppe Fallzahl", *(f"2024-W0{w} {row}" for w in "12" for row in rows)]
    content = "\n".join(lines).replace(" ", "\t")
    assert read(tmp_path, content) == ({"01": 12, "02": 6}, "")
    assert read(tmp_path, content, input={"where": {"Region_Id": "00"}}) == ({"unknown": 18}, "")


def test_a_parent_in_the_regions_file_is_a_total_only_if_its_counts_are(tmp_path):
    written(tmp_path, "region,parent\nAsh,North\nElm,North\nNorth,\n", "regions.csv")
    for north, kept in ((A + B + FEW, {}), (FEW, {"North": FEW.sum()})):
        content = long_table("region,cases", {"Ash": A, "Elm": B, "North": north})
        assert read(tmp_path, content, series={"regions": "regions.csv"})[0] == {"Ash": A.sum(), "Elm": B.sum()} | kept


def test_the_search_for_totals_can_be_turned_off(tmp_path):
    content = long_table("region,cases", REGIONS | {"Total": ALL})
    assert read(tmp_path, content, input={"find_totals": False}) == (SUMS | {"Total": ALL.sum()}, "")


UNSETTLED = {
    "--where 'by=age'": long_table(
        "by,group,n", {"age,y": YOUNG, "age,o": ALL - YOUNG, "sex,a": WOMEN, "sex,b": ALL - WOMEN}
    ),
    "--where 'group=F' --where 'group=M'": long_table(
        "group,n", {"0-14": YOUNG, "15+": ALL - YOUNG, "F": WOMEN, "M": ALL - WOMEN}
    ),
    "--total 'region=AGE 25-64'": wide_table({"AGE 0-24": A, "AGE 25-49": B, "AGE 25-64": B + C}),
    "1.4 times 'Total'": long_table("region,n", REGIONS | {"Vale": seasonal_counts([55], seed=5)[0], "Total": ALL}),
    "overlap in age": long_table("age_group,n", {"0-24": A, "18+": C}),
    "repeat the same count": long_table("region,n", REGIONS) + long_table("region,n", REGIONS).split("\n", 1)[1],
    "--where 'kind=cases'": long_table("kind,n", {"deaths": FEW, "cases": A}),
    "--where 'as_of=2024-01-01'": long_table("as_of,n", {"2024-01-01": A, "2024-02-01": A + FEW}),
    "--column 'count=positives'": wide_table({"positives": A, "tests": 9 * C}),
}


@pytest.mark.parametrize(("advice", "content"), UNSETTLED.items(), ids=UNSETTLED)
def test_rows_that_may_overlap_get_a_warning_that_names_the_option(tmp_path, advice, content):
    assert advice in read(tmp_path, content)[1]


@pytest.mark.parametrize("positivity", [20, 19.5])
def test_several_measures_are_refused_until_one_is_chosen(tmp_path, positivity):
    measures = {"Aland,tests": [100] * 9, "Aland,detections": [20] * 9, "Aland,positivity": [positivity] * 9}
    content = long_table("countryname,indicator,value", measures)
    with pytest.raises(InputError, match=r"differ in 'indicator'.*--where 'indicator=detections'"):
        read(tmp_path, content)
    assert read(tmp_path, content, input={"where": {"indicator": "Detections"}}) == ({"Aland": 180}, "")


DISJOINT = {
    "ages, of which one is half": lambda parts: long_table(
        "age,n", dict(zip(["0-14", "65+", "15-64"], parts, strict=True))
    ),
    "regions, of which one is half": lambda parts: long_table(
        "region,n", dict(zip(["1", "10", "11"], parts[::-1], strict=True))
    ),
    "outcomes": lambda parts: long_table(
        "outcome,n", dict(zip(["died", "hospitalised", "recovered"], parts, strict=True))
    ),
    "one called both": lambda parts: long_table("eye,n", dict(zip(["both", "left", "right"], parts, strict=True))),
    "no zeros": lambda parts: long_table(
        "region,n", {k: [n or None for n in each] for k, each in zip("ABC", parts, strict=True)}
    ),
}


@pytest.mark.parametrize("make", DISJOINT.values(), ids=DISJOINT)
def test_disjoint_parts_are_added_up_in_silence(tmp_path, make):
    for seed, mean in enumerate([0.3, 1, 3, 30, 3000] * 3):
        parts = seasonal_counts([mean, mean, 2 * mean], weeks=[12, 40, 150][seed // 5], seed=seed)
        counts, said = read(tmp_path, make(parts))
        assert (sum(counts.values()), said) == (parts.sum(), "")


def test_names_that_resemble_measures_are_ordinary_labels(tmp_path):
    assert read(tmp_path, wide_table({"United Arab Emirates": A, "Cairo Governorate": B, "Test Valley": D}))[1] == ""
    assert read(tmp_path, long_table("setting,n", {"Share house": A, "Hostel": B}))[1] == ""


def test_estimates_that_split_a_number_by_fixed_shares_are_no_totals(tmp_path):
    series = {
        name: (share * 20 * ALL).round().astype(int) for name, share in zip("ABC", (0.52, 0.3, 0.18), strict=True)
    }
    assert read(tmp_path, long_table("region,n", series)) == ({name: n.sum() for name, n in series.items()}, "")
