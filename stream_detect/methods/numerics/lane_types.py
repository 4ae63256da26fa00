"""Teach numba the types of `lanes`, and their operators. Read `lanes` first.

Each type is a vector type of LLVM, the compiler behind numba, and each operator is one of LLVM's instructions.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

WIDTH = 16  # That is two of the widest registers, so that the processor works on one while it waits for the other.
FLOATS, INTEGERS, BITS = (ir.VectorType(lane, WIDTH) for lane in (ir.DoubleType(), ir.IntType(64), ir.IntType(1)))


class _LanesType(types.Type):  # type: ignore[misc]
    """The type of one number for each lane."""


class _MaskType(types.Type):  # type: ignore[misc]
    """The type of one truth value for each lane."""


class RecordType(types.Type):  # type: ignore[misc]
    """The type of a pointer to a record, each of whose fields has one number for each lane."""

    def __init__(self, fields: tuple[str, ...]) -> None:
        super().__init__(f"LaneRecord{fields}")
        self.fields = fields

    def address(self, builder: Any, record: Any, field: str) -> Any:
        return builder.gep(record, [ir.IntType(32)(self.fields.index(field))])


LANES, MASK = _LanesType("Lanes"), _MaskType("Mask")


class _RecordFields(templates.AttributeTemplate):  # type: ignore[misc]
    key = RecordType

    def generic_resolve(self, kind: RecordType, field: str) -> Any:
        return LANES if field in kind.fields else None


def _get_field(context: Any, builder: Any, kind: RecordType, record: Any, field: str) -> Any:
    return builder.load(kind.address(builder, record, field), align=8)


def _set_field(context: Any, builder: Any, signature: Any, values: Any, field: str) -> None:
    (kind, given), (record, value) = signature.args, values
    builder.store(context.cast(builder, value, given, LANES), kind.address(builder, record, field), align=8)


def _fill_lanes(context: Any, builder: Any, given: Any, wanted: Any, number: Any) -> Any:
    first = builder.insert_element(FLOATS(None), context.cast(builder, number, given, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define_types() -> None:
    for kind, vector in ((_LanesType, FLOATS), (_MaskType, BITS), (RecordType, FLOATS.as_pointer())):
        extending.register_model(kind)(partial(extending.models.PrimitiveModel, be_type=vector))
    extending.lower_cast(types.Number, _LanesType)(_fill_lanes)
    templates.infer_getattr(_RecordFields)
    extending.lower_getattr_generic(RecordType)(_get_field)
    extending.lower_setattr_generic(RecordType)(_set_field)


def _define(function: Any, signature: Any, emit: Callable[..., Any]) -> None:
    """Extend an operator or a function of Python to lanes. `emit` is given LLVM's builder and the arguments."""
    kind = signature.args[0]

    class Template(templates.AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            fit = all(each == kind or (kind == LANES and isinstance(each, types.Number)) for each in given)
            return signature if fit and kind in given and len(given) == len(signature.args) else None

    templates.infer_global(function)(Template)
    extending.lower_builtin(function, *signature.args)(lambda context, builder, _, values: emit(builder, *values))


def _call(name: str, builder: Any, x: Any) -> Any:
    signature = ir.FunctionType(FLOATS, [FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64"), [x])


def _compare(sign: str, builder: Any, x: Any, y: Any) -> Any:
    """Compare as Python does, so the result is false wherever one side is NaN."""
    return builder.fcmp_ordered(sign, x, y)


def _choose(sign: str, builder: Any, x: Any, y: Any) -> Any:
    """Choose as Python's `min` and `max` do, so the result is x wherever one side is NaN."""
    return builder.select(_compare(sign, builder, y, x), y, x)


def _define_operators() -> None:
    for kind, operators, instruction in (
        (LANES, (operator.add, operator.iadd), ir.IRBuilder.fadd),
        (LANES, (operator.sub, operator.isub), ir.IRBuilder.fsub),
        (LANES, (operator.mul, operator.imul), ir.IRBuilder.fmul),
        (LANES, (operator.truediv, operator.itruediv), ir.IRBuilder.fdiv),
        (MASK, (operator.and_, operator.iand), ir.IRBuilder.and_),
        (MASK, (operator.or_, operator.ior), ir.IRBuilder.or_),
    ):
        for each in operators:
            _define(each, kind(kind, kind), instruction)
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        _define(getattr(operator, name), MASK(LANES, LANES), partial(_compare, sign))
    _define(operator.invert, MASK(MASK), ir.IRBuilder.not_)
    _define(operator.neg, LANES(LANES), ir.IRBuilder.fneg)
    _define(abs, LANES(LANES), partial(_call, "fabs"))
    _define(math.sqrt, LANES(LANES), partial(_call, "sqrt"))
    _define(min, LANES(LANES, LANES), partial(_choose, "<"))
    _define(max, LANES(LANES, LANES), partial(_choose, ">"))


_define_types()
_define_operators()
