"""Every method, by the name that the settings use."""

from typing import Any

from stream_detect.methods.base import Method
from stream_detect.methods.cusum.method import Cusum
from stream_detect.methods.ears import Ears
from stream_detect.methods.farrington.improved import ImprovedFarrington
from stream_detect.methods.farrington.original import Farrington
from stream_detect.methods.multiscale.method import Multiscale
from stream_detect.methods.return_period.method import ReturnPeriod
from stream_detect.methods.spatial.spatial_cusum import SpatialCusum
from stream_detect.model.settings.monitor import DetectorSettings

METHODS: dict[str, type[Method[Any, Any]]] = {
    "multiscale": Multiscale,
    "farrington": Farrington,
    "improved_farrington": ImprovedFarrington,
    "cusum": Cusum,
    "spatial_cusum": SpatialCusum,
    "return_period": ReturnPeriod,
    "ears": Ears,
}

DEFAULT_METHODS = ("multiscale", "cusum")


def build_method(options: DetectorSettings) -> Method[Any, Any]:
    return METHODS[str(options.__struct_config__.tag)](options)
