"""Test how complaints and diagnoses are matched against syndromes."""

import pytest

from stream_detect.ingest.hl7.syndromes import Syndromes, example_syndromes
from stream_detect.model.errors import InputWarning
from stream_detect.model.settings.syndromes import Syndrome

SYMPTOMS = Syndromes([Syndrome(name, (f"{name}*",)) for name in ("fever", "cough", "vomit")])
EXAMPLES = Syndromes(example_syndromes())


@pytest.mark.parametrize(
    ("complaint", "affirmed"),
    [
        ("FEVER/COUGH x3days", "fever cough"),
        ("denies fever", ""),
        ("Pt denies any recent fevers", ""),
        ("cough, denies fever", "cough"),
        ("cough denies fever", "cough"),
        ("denies fever, cough for a week", "cough"),
        ("denies fever and cough", ""),
        ("denies fever, cough or vomiting", ""),
        ("denies fever, cough, and vomiting", ""),
        ("denies fever but has cough and vomiting", "cough vomit"),
        ("denies fever. Cough", "cough"),
        ("no fever; vomiting", "vomit"),
        ("no fever/cough", ""),
        ("no appetite and vomiting", "vomit"),
        ("cough w/o fever", "cough"),
        ("negative for fever, c/o cough", "cough"),
        ("(-) fever (+) cough", "cough"),
        ("doesn't have a fever", ""),
        ("fever denied, cough", "cough"),
        ("fever cough covid negative", "fever cough"),
        ("cough, absence of fever", "cough"),
        ("not eating, fever", "fever"),
        ("no relief from cough", "cough"),
        ("no fever yesterday, fever today", "fever"),
        ("nose bleed, knot in neck, cough", "cough"),
        ("antifever pills", ""),
        ("", ""),
    ],
)
def test_a_denied_symptom_does_not_match(complaint, affirmed):
    assert SYMPTOMS.in_complaint(complaint) == tuple(affirmed.split())


@pytest.mark.parametrize(
    ("complaint", "diagnoses", "syndromes"),
    [
        ("fever and sore throat", "", "influenza_like respiratory"),
        ("fever", "", ""),
        ("cough, denies fever", "", "respiratory"),
        ("flu-like symptoms, N/V", "", "influenza_like gastrointestinal"),
        ("cough flu A test negative", "", "respiratory"),
        ("sore throat denied", "", ""),
        ("needs flu shot", "", ""),
        ("fluid in knee, reflux", "", ""),
        ("stomach flu", "", "gastrointestinal"),
        ("vomiting, 9 weeks pregnant", "", ""),
        ("vomiting, not pregnant", "", "gastrointestinal"),
        ("vomiting, pregnant", "A08.4", "gastrointestinal"),
        ("", ";S93.4;j111;", "influenza_like respiratory"),
        ("", "R060 R06.4", "respiratory"),
        ("", "R06.4, AJ11", ""),
    ],
)
def test_the_example_syndromes_match_complaints_and_diagnoses(complaint, diagnoses, syndromes):
    assert EXAMPLES.in_complaint(complaint) + EXAMPLES.in_diagnoses(diagnoses) == tuple(syndromes.split())


def test_case_and_accents_do_not_matter():
    syndromes = Syndromes([Syndrome("fever", ("fièvre", "Übelkeit"))])
    assert [syndromes.in_complaint(text) for text in ("FIEVRE", "ubelkeit", "fièvres")] == [("fever",), ("fever",), ()]


def test_with_no_syndromes_defined_the_examples_are_used_with_a_warning():
    with pytest.warns(InputWarning, match="not clinically validated"):
        assert Syndromes(()).names == ("influenza_like", "respiratory", "gastrointestinal")
