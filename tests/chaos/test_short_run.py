import pytest

from tests.chaos.run import FAULTS, compare_runs


@pytest.mark.timeout(600)
def test_one_fault_of_each_kind_changes_nothing(tmp_path, kafka, own_valkey):
    *kinds, _, _ = compare_runs(tmp_path, kafka, own_valkey, faults=len(FAULTS), seed=2)
    assert len(kinds) == len(FAULTS)
