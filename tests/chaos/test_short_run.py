import pytest

from tests.chaos.compare import compare_runs
from tests.chaos.run import FAULTS
from tests.support.servers import require


@pytest.mark.kafka
@pytest.mark.timeout(900)
def test_one_fault_of_each_kind_changes_nothing(tmp_path):
    require("java", "mvn")
    *kinds, _, _ = compare_runs(tmp_path, faults=len(FAULTS), seed=2)
    assert len(kinds) == len(FAULTS)
