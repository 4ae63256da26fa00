"""The q-values agree with those of R, and with those worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from stream_detect.methods.spatial.false_discovery import q_values
from tests.support.series import REFERENCE


@pytest.mark.parametrize(("correction", "column"), [("bh", "bh"), ("by", "by"), ("storey", "storey_half")])
def test_q_values_match_r(correction, column):
    theirs = pd.read_csv(REFERENCE / "fdr.csv")
    np.testing.assert_allclose(q_values(theirs["p"].to_numpy(), correction), theirs[column], rtol=1e-8)


def test_q_values_of_a_few_regions():
    p_values = np.array([0.01, 0.02, 0.03, 0.4])
    assert q_values(p_values, "bonferroni").tolist() == pytest.approx([0.04, 0.08, 0.12, 1])
    assert q_values(p_values, "storey").tolist() == pytest.approx([0.02, 0.02, 0.02, 0.2])
