"""Give the assessments of a detector that watches a share their denominators, and say the share in words."""

from dataclasses import replace

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.model.assessment import Assessments, describe_share
from stream_detect.monitor.detectors.results import SILENT

NO_DENOMINATOR = "it watches the share, but no denominator came for this period, or over a tenth of the cases have none"


def with_denominators(block: Assessments, denominators: Floats) -> Assessments:
    """Return the block with the denominator of each series, and with the share in the reason of each alarm."""
    reason, count = block.reason.copy(), block.figures["count"]
    for index in np.flatnonzero(np.isnan(denominators) & ~np.isnan(count)).tolist():
        if not (reason[index] or "").startswith(SILENT):
            reason[index] = NO_DENOMINATOR
    for index in block.alarm_indices():
        share = describe_share(count[index], block.figure("expected", index), denominators[index])
        reason[index] = "; ".join(filter(None, [f"the cases are {share}", reason[index]]))
    return replace(block, reason=reason, denominators=denominators)
