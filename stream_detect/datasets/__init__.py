"""The public data that the demo uses. README.md beside this file gives the credit."""

from pathlib import Path

import pandas as pd

__all__ = ["german_states", "salmonella_newport"]

_FOLDER = Path(__file__).parent


def salmonella_newport() -> pd.DataFrame:
    """Return the weekly cases of Salmonella Newport in Germany's 16 states, from 2004 to 2014.

    The series holds the outbreak of late 2011, which was traced to mung bean sprouts. The data are from SurvStat of the
    Robert Koch Institute, as Salmon, Schumacher and Höhle (2016) used them in J. Stat. Softw. 70(10).

    Returns:
        One row for each week and state, with the columns `date` (the Monday), `region`, `count` and `condition`.

    >>> cases = salmonella_newport()
    >>> int(cases[cases["date"] == "2011-11-07"]["count"].sum())
    41
    """
    return pd.read_csv(_FOLDER / "salmonella_newport.csv", parse_dates=["date"]).assign(condition="salmonella_newport")


def german_states() -> pd.DataFrame:
    """Return Germany's 16 states, in the form of a regions file. Their codes are those of `salmonella_newport`.

    The populations are those of 2006, rounded, from the Federal Statistical Office.

    Returns:
        One row for each state, with the columns `region`, `name`, `population` and `neighbours`.

    >>> german_states().set_index("region").loc["DE-BE", "name"]
    'Berlin'
    """
    return pd.read_csv(_FOLDER / "german_states.csv")
