"""Find a method by the name that the settings use: a built-in one, or a plugin from an installed package.

A plugin is imported only when it is asked for by name, so a broken one does not affect monitors that do not use it.
"""

import inspect
import sys
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import msgspec

from stream_detect.methods.base import Method
from stream_detect.methods.cusum.method import Cusum
from stream_detect.methods.ears import Ears
from stream_detect.methods.farrington.improved import ImprovedFarrington
from stream_detect.methods.farrington.original import Farrington
from stream_detect.methods.mem.method import DefaultMemOptions, Mem, MemOptions
from stream_detect.methods.multiscale.method import Multiscale
from stream_detect.methods.pooled.options import DefaultPooledOptions, PooledOptions
from stream_detect.methods.return_period.method import ReturnPeriod
from stream_detect.methods.rule import Rule
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.methods.spatial.spatial_cusum import SpatialCusum
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.settings.monitor import DefaultDetectors, DetectorSettings

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint, EntryPoints

METHODS: dict[str, type[Method[Any, Any]]] = {
    "multiscale": Multiscale,
    "farrington": Farrington,
    "improved_farrington": ImprovedFarrington,
    "cusum": Cusum,
    "spatial_cusum": SpatialCusum,
    "return_period": ReturnPeriod,
    "ears": Ears,
    "mem": Mem,
    "rule": Rule,
}

# These methods judge each series against a baseline, so they can be compared on the same outbreaks.
OUTBREAK_METHODS = {name: each for name, each in METHODS.items() if each.alarm_kind == "outbreak"}

# These two judge a whole map and not each series, so they have options but are no `Method`.
OPTIONS: dict[str, type[DetectorSettings]] = {name: each.Options for name, each in METHODS.items()} | {
    "pooled": PooledOptions,
    "scan": ScanOptions,
}

# These are the options of the detectors that run if the settings list none, or list `method = "default"`.
DEFAULT_DETECTORS: tuple[type[DetectorSettings], ...] = (
    Multiscale.Options,
    Cusum.Options,
    DefaultMemOptions,
    DefaultPooledOptions,
)
ENTRY_POINT_GROUP = "stream_detect.methods"


def default_detectors(table: DefaultDetectors, others: Sequence[DetectorSettings] = ()) -> list[DetectorSettings]:
    """Return the detectors that a table with `method = "default"` stands for, beside the `others` that are listed.

    A condition gets no default detector of seasons if a listed one watches it, so that each season is told once.
    """
    listed = [each.conditions for each in others if isinstance(each, MemOptions)]
    taken = tuple(sorted({name for conditions in listed for name in conditions or ()}))
    shared: dict[str, Any] = {"conditions": table.conditions, "exclude": table.exclude, "share": table.share}
    return [
        kind(**shared, left_to_others=taken) if issubclass(kind, DefaultMemOptions) else kind(**shared)
        for kind in DEFAULT_DETECTORS
        if kind is not DefaultMemOptions or None not in listed
    ]


def method_names() -> list[str]:
    """Return the values that `method` can have, with the plugins' names last, without importing any plugin."""
    return list(dict.fromkeys([*METHODS, *OPTIONS, "default", *sorted(_plugins(*sys.path).names)]))


def find_options(name: object) -> type[DetectorSettings]:
    """Return the class of the options of the method that a user has named. It raises what `find_method` raises."""
    return OPTIONS[str(name)] if name in ("pooled", "scan") else find_method(name).Options


def find_method(name: object) -> type[Method[Any, Any]]:
    """Return the class of the method that a user has named.

    Raises:
        InputError: No method has this name, several have it, or its plugin is faulty. The message names the package.
    """
    if not isinstance(name, str) or name not in method_names():
        raise InputError(f"{quote(name)} is not a method; {nearest(str(name), method_names())}")
    plugins = list(_plugins(*sys.path).select(name=name))
    if not plugins:
        if name not in METHODS:
            raise InputError(f"{name!r} is not a single method that assesses each series")
        return METHODS[name]
    packages = " and ".join(sorted(f"the package {plugin.dist and plugin.dist.name}" for plugin in plugins))
    if name in METHODS:
        raise InputError(f"{name!r} is a built-in method, and is also registered by {packages}; rename or uninstall it")
    if len(plugins) > 1:
        raise InputError(f"{name!r} is registered more than once, by {packages}; rename or uninstall all but one")
    try:
        return _load_plugin(plugins[0])
    except InputError as error:
        raise InputError(f"{name!r} of {packages} cannot be used: {plugins[0].value} {error}") from error


def method_of(options: DetectorSettings) -> type[Method[Any, Any]]:
    """Return the class of the method that these validated options belong to."""
    name = str(options.__struct_config__.tag)
    return METHODS.get(name) or find_method(name)


@cache
def _plugins(*import_path: str) -> "EntryPoints":
    """List the registered plugins. This reads a file of every installed package, so it is done once for each path."""
    from importlib.metadata import entry_points  # This is slow to import, and the default detectors do not need it.

    return entry_points(group=ENTRY_POINT_GROUP)


def _load_plugin(plugin: "EntryPoint") -> type[Method[Any, Any]]:
    try:
        method = plugin.load()
    except Exception as error:
        raise InputError(f"cannot be imported: {type(error).__name__}: {error}") from error
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise InputError("is not a subclass of stream_detect.methods.Method")
    if inspect.isabstract(method):
        raise InputError("does not implement forecast")
    options = getattr(method, "Options", None)
    if not (isinstance(options, type) and issubclass(options, DetectorSettings)):
        raise InputError("needs an attribute Options, which is a subclass of stream_detect.methods.DetectorSettings")
    if (tag := options.__struct_config__.tag) != plugin.name:
        raise InputError(f'has Options with the tag {tag!r}; give that class tag="{plugin.name}"')
    try:
        msgspec.json.schema(options)
    except (TypeError, NameError) as error:
        raise InputError(f"has an option whose type cannot be read from a settings file: {error}") from error
    return method
