"""What columns are usually called. Each list is in order of preference, and spelt as `loosely` leaves a name."""

import re
import unicodedata

_UNIT = re.compile(r"[(\[] *(n|#|years?|yrs?|jahre|[dmytj]{1,4}([-/. ][dmytj]{1,4}){2}) *[)\]]")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_TOTAL_WORD = re.compile(r"(?<![^\W_])((sub)?tota+le?s?|(ins)?gesamt|(teil)?ergebnis|summe)(?![^\W_])", re.IGNORECASE)
_NO_LETTER = re.compile(r"[\W_]+")


def loosely(name: str) -> str:
    """`Date of Onset (dd/mm/yyyy)` is `dateofonset`, and `Fälle` is `falle`."""
    return _NO_LETTER.sub("", unicodedata.normalize("NFKD", _UNIT.sub("", name[:200].casefold())))


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _dates(events: str) -> tuple[str, ...]:
    return tuple(form.format(event) for event in events.split() for form in ("{}date", "date{}", "dateof{}"))


def _places(kinds: str) -> tuple[str, ...]:
    forms = ("{}id", "{}code", "{}", "{}name", "{}ofresidence", "residence{}", "patient{}", "reporting{}")
    return tuple(form.format(kind) for kind in kinds.split() for form in forms)


def words(name: str) -> set[str]:
    """`OnsetDate`, `onset_date` and `Date of onset` all have the word `date`, and `update` has not."""
    return {word.lower() for word in _WORD.findall(name[:200])}


def says_total(cell: str) -> bool:
    return loosely(cell) in TOTALS


def mentions_total(cell: str) -> bool:
    """Also `North Total` and `Total: 2 cases`, which are totals only where something else agrees."""
    return says_total(cell) or bool(_TOTAL_WORD.search(cell[:200]))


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
DATE_WORDS = _names("date datum fecha dt")  # in a name that is not among the usual ones
NOT_THE_CASES_DATE = _names("birth dob born nacimiento naissance vaccination export extract updated modified")
INDEX = (  # as pandas and pivot tables head their rows
    "",
    *_names("unnamed0 index rowlabels zeilenbeschriftungen etiquettesdelignes etiquetasdefila rotulosdelinha"),
    *_names("etichettediriga rijlabels"),
)
ROW_NUMBER = _names("obs x x1 v1 row rownumber rowid no nr lfdnr sn sno")  # in front of the dates
ISO_WEEK = _names("isoweek meldewoche kalenderwoche kw weekofnotification yearandweekofnotification meldejahrundwoche")
CDC_WEEK = _names("mmwrweek cdcweek")
WEEK = (
    *_names("week yearweek weeknumber weekno weeknum wk epiweek epidemiologicalweek calendarweek reportweek"),
    *_names("reportingweek woche semaine semana settimana semanaepidemiologica semanaepi semaineepidemiologique"),
    *_names("weekofonset onsetweek weekofreport weekofyear"),
    *ISO_WEEK,
    *CDC_WEEK,
)
YEAR = _names("isoyear mmwryear currentmmwryear epiyear weekyear year yr reportyear meldejahr jahr annee ano anno jaar")
YEAR_WORDS = _names("year yr jahr annee ano anno jaar")  # in a name that is not among the usual ones
SEASON = _names("season fluseason influenzaseason saison temporada stagione seizoen")
MONTH = _names("month monat mois mes mese maand")
DAY = _names("day tag jour dia giorno dag")

STATE = (
    *_names("province provincia canton departement stateid statecode bundeslandid idbundesland"),
    *_places("state"),
    *_names("bundesland uf estado"),
)
REGION = (
    *_names("region regionid regioncode countyid countycode countyfips fips idlandkreis landkreisid districtid"),
    *_names("districtcode nuts3 nuts2 areacode locationid county countyname district districtname landkreis kreis"),
    *_names("stadtlandkreis municipality gemeente lga area areaname regionname location"),
    *_names("municipio commune comune gemeente"),
    *_places("county district healthdistrict municipality localauthority healthboard region"),
    *STATE,
    *_names("jurisdiction reportingarea communityid community"),
    *_places("province geography geo country"),
)
# A postcode can point to a few houses, so it is the region only if the regions file lists it.
POSTCODE = _names("zip zipcode postcode postalcode plz")
COUNT = _names(
    "count counts cases casecount casecounts ncases numcases numberofcases noofcases newcases confirmedcases "
    "observed visits visitcount frequency freq fallzahl falle faelle faelleneu anzahl anzahlfall anzahlfalle casos "
    "cas nombredecas casi aantal casosconfirmados numerodecasos casconfirmes"
)
COUNT_WORDS = _names("count counts cases")  # in a name that is not among the usual ones,
BESIDE_A_COUNT = _names(  # with none but these
    "case cases count counts number num no nr n of total new weekly daily week day reported confirmed notified "
    "observed positive lab visit"
)
TALLY = _names(
    "n value numvalue metricvalue obsvalue total cnt effectif effectifs"
)  # a count even beside a column of ages
MAYBE_COUNT = (*TALLY, *_names("number deaths"))
COUNTED = _names("confirmed admissions notifications positives patients attendances consultations")  # or a case's flag
AGE = _names("ageyears ageinyears ageyrs age patientage ageatonset alter edad eta leeftijd idade")
AGE_UNIT = _names("ageunit ageunits agetype")
OF_A_PERSON = (*POSTCODE, *_names("name surname lastname patientid patient personid mrn dob dateofbirth phone"))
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

# Values, not names.
TOTALS = frozenset(
    _names(
        "total totals grandtotal sum all overall gesamt summe insgesamt totaal totale gesamtergebnis gesamtsumme "
        "totalgeneral totalgeral totalresult totalecomplessivo eindtotaal totalcases totalcount allregions allareas "
        "allcounties alldistricts allstates allages allagegroups allsexes bothsexes allpersons"
    )
)
MAYBE_TOTALS = _names("persons both alle tous todos ensemble national nationwide statewide")
UNKNOWNS = frozenset(_names("unknown unk blank notreported unbekannt nichterhoben nichtermittelbar inconnu"))
