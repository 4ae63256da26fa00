"""These are the names that columns usually have.

Each list is in order of preference, and is spelt as `normalize_name` leaves a name.
"""

import re
import unicodedata
from functools import lru_cache
from itertools import chain

_UNIT = re.compile(r"[(\[] *(n|#|years?|yrs?|jahre|[dmytj]{1,4}([-/. ][dmytj]{1,4}){2}) *[)\]]")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_TOTAL_WORD = re.compile(r"(?<![^\W_])((sub)?tota+le?s?|(ins)?gesamt|(teil)?ergebnis|summe)(?![^\W_])", re.IGNORECASE)
_SHARE = re.compile(
    r"percent|prozent|positivity|proportion|inzidenz|incidence|prevalence|per100"
    r"|(tion|sion|case|death|mortality|attack|ili|ari)rates?$"
)
_LEVELS = (  # These run from the smallest places to the largest.
    "zip|post|plz",
    "communi|commune|comune|municip|gemeente",
    "district|kreis|nuts3|lga|localauthority",
    "county|fips",
    "region|nuts2",
    "state|provinc|canton|departement|bundesland|estado|^uf$",
    "country",
)
_USUAL_LEVEL = 4
_NO_LETTER = re.compile(r"[\W_]+")


@lru_cache(2**12)
def normalize_name(name: str) -> str:
    """Return a name without case, accents, punctuation or unit, so that its spellings can be compared.

    >>> normalize_name("Date of Onset (dd/mm/yyyy)"), normalize_name("Fälle")
    ('dateofonset', 'falle')
    """
    return _NO_LETTER.sub("", unicodedata.normalize("NFKD", _UNIT.sub("", name[:200].casefold())))


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _dates(events: str) -> tuple[str, ...]:
    return tuple(form.format(event) for event in events.split() for form in ("{}date", "date{}", "dateof{}"))


def _positions(kinds: str) -> tuple[str, ...]:
    forms = ("{}id", "{}code", "{}", "{}name", "{}ofresidence", "residence{}", "patient{}", "reporting{}")
    return tuple(form.format(kind) for kind in kinds.split() for form in forms)


def words(name: str) -> set[str]:
    """Return the words of a name in lower case. `OnsetDate` and `onset_date` have the word `date`, but `update` has
    not.
    """
    return {word.lower() for word in _WORD.findall(name[:200])}


def says_total(cell: str) -> bool:
    """Say whether a cell is nothing but a label for a total, such as `All` or `Gesamt`."""
    return normalize_name(cell) in TOTALS


def mentions_total(cell: str) -> bool:
    """Say whether a cell contains a word for a total, as `North Total` does. That alone does not prove it is one."""
    return says_total(cell) or bool(_TOTAL_WORD.search(cell[:200]))


def names_a_share(name: str) -> bool:
    """Say whether a name is that of a percentage, a rate or another ratio."""
    return "%" in name or bool(_SHARE.search(normalize_name(name))) or not words(name).isdisjoint(SHARE_WORDS)


def fineness(name: str) -> int:
    """Rank the normalized name of a column of places by how small those places usually are."""
    return next((-rank for rank, level in enumerate(_LEVELS) if re.search(level, name)), -_USUAL_LEVEL)


REPORT_FIELDS = ("id", "condition", "region", "date", "report_date", "count", "source", "revision")
DATE_PARTS = ("year", "month", "day", "week")
FREE_TEXT = ("complaint", "diagnoses")

DATE = (
    *_names("date datum fecha refdatum"),
    *_dates("event episode case onset symptomonset illnessonset"),
    *_names("onset erkrankungsdatum erkrankungsbeginn"),
    *_dates("visit encounter consultation admission admit specimen specimencollection samplecollection collection"),
    *_dates("sample sampling test diagnosis"),
    *_names("cvisitdatetime visitdatetime weekstart weekstartdate weekstarting weekbeginning weekcommencing weekof"),
    *_names("weekend weekenddate weekending weekendingdate weekended datetime timestamp"),
)
REPORT_DATE = (
    *_dates("report reported reporting notification notified received"),
    *_names("reportedon meldedatum"),
)
LAST_RESORT_DATE = (*_names("day tag jour data period time"), *_dates("death hospitalization hospitalisation"))
# The lists that end in _WORDS hold single words, which are looked for in names that are not usual.
DATE_WORDS = _names("date datum fecha dt")
NOT_THE_CASES_DATE = _names("birth dob born nacimiento naissance vaccination export extract updated modified")
INDEX = (  # pandas and pivot tables put these over the labels of their rows.
    "",
    *_names("unnamed0 index rowlabels zeilenbeschriftungen etiquettesdelignes etiquetasdefila rotulosdelinha"),
    *_names("etichettediriga rijlabels"),
)
ROW_NUMBER = _names("obs x x1 v1 row rownumber rowid no nr lfdnr sn sno")
ISO_WEEK = _names("isoweek meldewoche kalenderwoche kw weekofnotification yearandweekofnotification meldejahrundwoche")
CDC_WEEK = _names("mmwrweek cdcweek")
WEEK = (
    *_names("week yearweek weeknumber weekno weeknum wk epiweek epidemiologicalweek calendarweek reportweek"),
    *_names("reportingweek woche semaine semana settimana semanaepidemiologica semanaepi semaineepidemiologique"),
    *_names("weekofonset onsetweek weekofreport weekofyear"),
    *ISO_WEEK,
    *CDC_WEEK,
)
ONSET_WEEK = tuple(
    form.format(event)
    for event in _names("onset symptomonset illnessonset event diagnosis specimen sample")
    for form in ("{}week", "week{}", "weekof{}")
)
REPORT_WEEK = _names("reportweek reportingweek reportedweek weekreported weekofreport notificationweek meldewoche")
YEAR = _names("isoyear mmwryear currentmmwryear epiyear weekyear year yr reportyear meldejahr jahr annee ano anno jaar")
YEAR_WORDS = _names("year yr jahr annee ano anno jaar")
SEASON = _names("season fluseason influenzaseason saison temporada stagione seizoen")
MONTH = _names("month monat mois mes mese maand")
DAY = _names("day tag jour dia giorno dag")
DATE_PART_NAMES = (*YEAR, *MONTH, *WEEK, *DAY)

STATE = (
    *_names("province provincia canton departement stateid statecode bundeslandid idbundesland"),
    *_positions("state"),
    *_names("bundesland uf estado"),
)
REGION = (
    *_names("region regionid regioncode countyid countycode countyfips fips idlandkreis landkreisid districtid"),
    *_names("districtcode nuts3 nuts2 areacode locationid county countyname district districtname landkreis kreis"),
    *_names("stadtlandkreis municipality gemeente lga area areaname regionname location"),
    *_names("municipio commune comune"),
    *_positions("county district healthdistrict municipality localauthority healthboard region"),
    *STATE,
    *_names("jurisdiction reportingarea communityid community"),
    *_positions("province geography geo country"),
)
# A postcode can point to a few houses, so it is the region only if the regions file lists it.
POSTCODE = _names("zip zipcode postcode postalcode plz")
COUNT = _names(
    "count counts cases casecount casecounts ncases numcases numberofcases noofcases newcases confirmedcases "
    "observed visits visitcount frequency freq fallzahl falle faelle faelleneu anzahl anzahlfall anzahlfalle casos "
    "cas nombredecas casi aantal casosconfirmados numerodecasos casconfirmes"
)
# A name with one of COUNT_WORDS means counts if all its other words are among WORDS_BESIDE_A_COUNT.
COUNT_WORDS = _names("count counts cases")
WORDS_BESIDE_A_COUNT = _names(
    "case cases count counts number num no nr n of total new weekly daily week day reported confirmed notified "
    "observed positive lab visit"
)
# These names mean counts even beside a column of ages.
LIKELY_COUNT = _names("n value numvalue metricvalue obsvalue total cnt effectif effectifs")
MAYBE_COUNT = (*LIKELY_COUNT, *_names("number deaths"))
COUNT_OR_FLAG = _names("confirmed admissions notifications positives patients attendances consultations")
SHARE_WORDS = _names("pct perc share shares rate rates ratio fraction anteil taux tasa pourcentage porcentaje")
# These are counts of everyone who was seen, so they are no rival to a column of cases.
ALL_SEEN = _names("visits visitcount")
AGE = _names("ageyears ageinyears ageyrs age patientage ageatonset alter edad eta leeftijd idade")
AGE_UNIT = _names("ageunit ageunits agetype")
PERSONAL = (*POSTCODE, *_names("name surname lastname patientid patient personid mrn dob dateofbirth phone"))
NOT_A_REGION = _names(
    "population pop incidence inzidenz rate outbreak deaths notes note comment comments index level0 quarter quartal "
    "trimestre weekday dayofweek hospitalised hospitalized died dead icu vaccinated"
)

FIELDS = {
    "id": _names("id caseid reportid recordid notificationid eventid visitid fallid"),
    "condition": _names(
        "condition disease diseasename pathogen syndrome organism krankheit erreger maladie enfermedad"
    ),
    "region": REGION,
    "count": COUNT,
    "source": _names("source"),
    "revision": _names("revision"),
}
STRATA = {
    "age_group": _names("agegroup ageband agegrp agecategory agerange ageclass altersgruppe"),
    "sex": _names("sex gender geschlecht sexe sexo"),
}
NOT_DATES = frozenset(chain(YEAR, AGE, *FIELDS.values(), *STRATA.values()))

# The lists below are values of cells, not names of columns.
TOTALS = frozenset(
    _names(
        "total totals grandtotal sum all overall gesamt summe insgesamt totaal totale gesamtergebnis gesamtsumme "
        "totalgeneral totalgeral totalresult totalecomplessivo eindtotaal totalcases totalcount allregions allareas "
        "allcounties alldistricts allstates allages allagegroups allsexes bothsexes allpersons"
    )
)
MAYBE_TOTALS = _names(
    "persons both alle tous todos ensemble national nation nationwide statewide citywide countywide countrywide "
    "world global europe eu eueea eu27"
)
UNKNOWNS = frozenset(_names("unknown unk blank notreported unbekannt nichterhoben nichtermittelbar inconnu"))
