"""Teach numba the types of `lanes`, with their operators and instructions. Read `lanes` first.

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

from stream_detect.methods.numerics import lane_tables, lanes
from stream_detect.methods.numerics.lanes import WIDTH
from stream_detect.methods.numerics.vector_math import FRACTION_BITS, WHOLE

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
    """Let an operator or a function take lanes. `emit` is given LLVM's builder and the arguments."""
    takes_numbers = function is lanes.filled  # The others leave plain numbers to numba's own rules.

    class Template(templates.AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            widened = tuple(LANES if isinstance(each, types.Number) else each for each in given)
            return signature if widened == signature.args and (takes_numbers or {LANES, MASK} & {*given}) else None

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


def _define_on_array(function: Any, signature_for: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Implement a function of `lanes`. `signature_for` is given the type of its first argument, which is an array."""

    class Template(templates.AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            return signature_for(given[0])

    templates.infer_global(function)(Template)
    extending.lower_builtin(function, types.VarArg(types.Any))(emit)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return a pointer to the lanes that begin at some indices of an array, which is the first of the values."""
    kind, (array, *indices) = signature.args[0], values
    parts = context.make_array(kind)(context, builder, array)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, parts, indices), FLOATS.as_pointer())


def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[-1], _address(context, builder, signature, values[:-1]), align=8)
    return context.get_dummy_value()


def _any_lane(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


def _power_of_two(builder: Any, twos: Any) -> Any:
    return builder.bitcast(builder.shl(builder.bitcast(twos, INTEGERS), INTEGERS([FRACTION_BITS] * WIDTH)), FLOATS)


def _exponent(builder: Any, x: Any) -> Any:
    bits = builder.lshr(builder.bitcast(x, INTEGERS), INTEGERS([FRACTION_BITS] * WIDTH))
    return builder.bitcast(builder.or_(bits, builder.bitcast(FLOATS([WHOLE] * WIDTH), INTEGERS)), FLOATS)


def _total(builder: Any, rest: Any) -> Any:
    while half := rest.type.count // 2:
        places = (ir.VectorType(ir.IntType(32), half)([*range(first, first + half)]) for first in (0, half))
        rest = builder.fadd(*(builder.shuffle_vector(rest, rest, each) for each in places))
    return builder.extract_element(rest, ir.IntType(32)(0))


def _define_instructions() -> None:
    _define(lanes.filled, LANES(LANES), lambda builder, value: value)
    _define(lanes.where, LANES(MASK, LANES, LANES), ir.IRBuilder.select)
    _define(lanes.any_lane, types.boolean(MASK), _any_lane)
    _define(lanes.power_of_two, LANES(LANES), _power_of_two)
    _define(lanes.exponent, LANES(LANES), _exponent)
    _define(lane_tables.total, types.float64(LANES), _total)
    _define_on_array(lanes.read, lambda table: LANES(table, types.intp, types.intp), _read)
    _define_on_array(lanes.write, lambda table: types.none(table, types.intp, types.intp, LANES), _write)
    _define_on_array(lanes.at, lambda array: RecordType(array.dtype.dtype.names)(array, types.intp), _address)


_define_types()
_define_operators()
_define_instructions()
