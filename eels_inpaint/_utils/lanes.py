"""A number type for compiled code that holds `LANES` values side by side, as one vector register.

numba vectorises only whole loops, whose partial sums then go through memory. With this type they stay in
registers, and one pass of a small factorisation solves `LANES` systems at once.

The first half of this file defines each operation on rows of NumPy arrays, which is what runs uncompiled. The
second half tells numba their types, and gives the LLVM instructions that replace them.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8  # float64 values: one register with AVX-512, and two with AVX2

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def load(rows: Any, index: int) -> Any:
    """Return one row of a C-contiguous float64 array of shape (n, LANES)."""
    return rows[index].copy()


def store(rows: Any, index: int, value: Any) -> None:
    """Write one row of a C-contiguous float64 array of shape (n, LANES)."""
    rows[index] = value


def spread(value: float) -> Any:
    """Return one value in every lane."""
    return np.full(LANES, value)


def root(value: Any) -> Any:
    """Return the square root of each lane."""
    return np.sqrt(value)


def least(first: Any, second: Any) -> Any:
    """Return the smaller value in each lane."""
    return np.minimum(first, second)


def most(first: Any, second: Any) -> Any:
    """Return the larger value in each lane."""
    return np.maximum(first, second)


# The same operations in compiled code


def _row_pointer(context: Any, builder: Any, kind: Any, rows: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, rows).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _broadcast(builder: Any, value: Any) -> Any:
    """Return a vector as it is, and copy a float into every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


_ROWS = types.Array(types.float64, 2, "C")
type_callable(load)(lambda _: lambda rows, index: _lanes(_ROWS, types.intp))
type_callable(store)(lambda _: lambda rows, index, value: types.none(_ROWS, types.intp, _lanes))
type_callable(spread)(lambda _: lambda value: _lanes(types.float64))
type_callable(root)(lambda _: lambda value: _lanes(_lanes))


@lower_builtin(load, _ROWS, types.intp)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_row_pointer(context, builder, _ROWS, *arguments), align=8)


@lower_builtin(store, _ROWS, types.intp, _lanes)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _row_pointer(context, builder, _ROWS, *arguments[:2]), align=8)
    return context.get_dummy_value()


@lower_builtin(spread, types.float64)
def _spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _broadcast(builder, arguments[0])


@lower_builtin(root, _lanes)
def _root(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    name = f"llvm.sqrt.v{LANES}f64"
    return builder.call(
        builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments
    )


def _define_binary(function: Any, instruction: str) -> None:
    """Compile `function` of lanes and lanes, or of lanes and a float, as one LLVM instruction.

    The "instructions" < and > select the smaller and the larger value.
    """

    def typer(first: Any, second: Any) -> Any:
        if _lanes not in (first, second):
            return None
        return _lanes(*(kind if kind == _lanes else types.float64 for kind in (first, second)))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (_broadcast(builder, value) for value in arguments)
        if instruction in ("<", ">"):
            return builder.select(builder.fcmp_ordered(instruction, first, second), first, second)
        return getattr(builder, instruction)(first, second, flags=("contract",))

    type_callable(function)(lambda _: typer)
    for kinds in ((_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)):
        lower_builtin(function, *kinds)(lower)


for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.isub, "fsub"),
    (operator.mul, "fmul"),
    (operator.imul, "fmul"),
    (operator.truediv, "fdiv"),
    (least, "<"),
    (most, ">"),
):
    _define_binary(_function, _instruction)
