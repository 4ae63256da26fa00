"""The public data that the demo ships. README.md beside this file gives the credit."""

from pathlib import Path

import pandas as pd

__all__ = ["german_states", "salmonella_newport"]

_FOLDER = Path(__file__).parent


def salmonella_newport() -> pd.DataFrame:
    """Weekly cases in Germany's 16 states, 2004 to 2014. Source: Robert Koch Institute, SurvStat."""
    return pd.read_csv(_FOLDER / "salmonella_newport.csv", parse_dates=["date"]).assign(condition="salmonella_newport")


def german_states() -> pd.DataFrame:
    """Names, neighbours and the rounded populations of 2006. Source: Federal Statistical Office."""
    return pd.read_csv(_FOLDER / "german_states.csv")
