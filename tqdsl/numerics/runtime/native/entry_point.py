"""The C function through which Python calls a kernel, written with numba's extension interface.

It is `entry(expected, arguments)`, on two Python tuples. `expected` has None, NotImplemented, the
error to raise if the kernel does, and then `signature.classes_in(arguments)`.
Arguments of other types give NotImplemented. Checking and
unpacking them here takes nanoseconds, and would take a microsecond an array in Python. It uses
CPython's stable ABI, and the fields of an array that NumPy's C API exposes.
"""

from __future__ import annotations

import ctypes
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_cast, models, register_model

from tqdsl.numerics.runtime.native.signature import ArrayType, TupleType, Type

_POINTER, _INT, _LONG, _DOUBLE = (
    ir.IntType(8).as_pointer(),
    ir.IntType(32),
    ir.IntType(64),
    ir.DoubleType(),
)
_WORD_BYTES = ctypes.sizeof(ctypes.c_void_p)
_WORD = ir.IntType(8 * _WORD_BYTES)
# Places in words from the end of an object's header, whose last word is the object's class.
_CLASS, _DATA, _DIMENSIONS, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(-1, 7)
_C_ORDER, _F_ORDER, _WRITABLE = 0x1, 0x2, 0x400
# For each layout, the flags that tell it and their values.
_LAYOUTS = {
    "C": (_C_ORDER, _C_ORDER),
    "F": (_C_ORDER | _F_ORDER, _F_ORDER),
    "A": (_C_ORDER | _F_ORDER, 0),
}
_NONE, _NOT_IMPLEMENTED, _ERROR, _FIRST_CLASS = range(4)
_PY_EQ = 2


class BorrowedArray(types.Array):  # type: ignore[misc]
    """An array that the caller keeps alive, so that neither it nor a view counts references."""

    @classmethod
    def like(cls, array: Any) -> BorrowedArray:
        shape = array.dtype, array.ndim, array.layout
        return cls(*shape, not array.mutable, f"borrowed {array.name}", array.aligned)

    def copy(self, *changes: Any, **named_changes: Any) -> BorrowedArray:
        return self.like(super().copy(*changes, **named_changes))

    def unify(self, context: Any, other: Any) -> Any:
        both = super().unify(context, other)
        return self.like(both) if both is not None and isinstance(other, BorrowedArray) else both


class _BorrowedModel(models.ArrayModel):  # type: ignore[misc]
    def traverse(self, builder: Any) -> list[Any]:
        """The members that hold references."""
        return []


class _Lanes(types.Type):  # type: ignore[misc]
    """A vector of doubles, held in registers."""

    def __init__(self, count: int) -> None:
        super().__init__(f"{count} lanes")
        self.count = count


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.count))


register_model(_Lanes)(_LanesModel)
register_model(BorrowedArray)(_BorrowedModel)
lower_cast(BorrowedArray, types.Array)(lambda context, builder, source, target, value: value)


def entry_point(function: Callable[..., Any], signature: TupleType) -> Any:
    """The compiled `cfunc` that calls `function`, a numba function, without the GIL."""
    word = types.intp
    matches = _operation(types.boolean, lambda code, *given: code.matches(signature, *given))
    unpacked = _operation(_numba_type(signature), lambda code, given: code.unpack(signature, given))

    def entry(expected: int, arguments: int) -> Any:
        if not matches((expected, arguments)):
            return _not_implemented((expected,))
        values = unpacked((arguments,))
        if _python_error(()):
            return 0
        thread = _release_gil(())
        try:
            result = function(*values)
        except Exception:  # noqa: BLE001
            _acquire_gil((thread,))
            _set_error((expected,))
            return 0
        _acquire_gil((thread,))
        return _packed(result, expected)

    return numba.cfunc(word(word, word), error_model="numpy")(entry)


def instruction(write: Callable[..., Any], lanes: int) -> Any:
    """The numba function for `jit.written_in_llvm`."""

    def operand(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.data_model_manager[kind].get(builder, value, "data")
        is_integer = isinstance(kind, types.Integer)
        return context.cast(builder, value, kind, types.int64) if is_integer else value

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = (
            (kind, builder.extract_value(given[0], at)) for at, kind in enumerate(signature.args[0])
        )
        return write(builder, *(operand(context, builder, *value) for value in values))

    def typed(typing: Any, *kinds: Any) -> Any:
        return (_Lanes(lanes) if lanes else types.int64)(
            types.StarArgTuple.from_types(kinds)
        ), generate

    return intrinsic(typed)


def _numba_type(kind: Type) -> Any:
    if isinstance(kind, ArrayType):
        element = numba.from_dtype(kind.dtype)
        plain = types.Array(element, kind.dimensions, kind.layout, readonly=not kind.writable)
        return BorrowedArray.like(plain)
    if isinstance(kind, TupleType):
        return types.BaseTuple.from_types([_numba_type(item) for item in kind.items], kind.named)
    return types.none if kind is None else numba.from_dtype(kind)


class _Code:
    """Writes the LLVM instructions that read and make Python objects."""

    def __init__(self, context: Any, builder: Any) -> None:
        self._context, self._builder = context, builder

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        module = self._builder.module
        shape = ir.FunctionType(result, [argument.type for argument in arguments])
        function = module.globals.get(name) or ir.Function(module, shape, name)
        return self._builder.call(function, arguments)

    def constant(self, expected: Any, place: int) -> Any:
        """A new reference to an item of `expected`."""
        item = self._item(expected, place)
        self.call("Py_IncRef", ir.VoidType(), item)
        return item

    def set_error(self, expected: Any) -> None:
        self.call("PyErr_SetNone", ir.VoidType(), self._item(expected, _ERROR))

    def matches(self, signature: TupleType, expected: Any, arguments: Any) -> Any:
        builder = self._builder
        classes = (self._item(expected, place) for place in itertools.count(_FIRST_CLASS))
        end = builder.append_basic_block()
        with builder.goto_block(end):
            verdict = builder.phi(ir.IntType(1))
        # A test is made only if all before it have passed, so no field is read that is not there.
        for found, wanted in self._tests(signature, arguments, classes):
            passed = builder.append_basic_block()
            verdict.add_incoming(verdict.type(0), builder.block)
            builder.cbranch(builder.icmp_unsigned("==", found, wanted), passed, end)
            builder.position_at_end(passed)
        verdict.add_incoming(verdict.type(1), builder.block)
        builder.branch(end)
        builder.position_at_end(end)
        return verdict

    def _tests(self, kind: Type, value: Any, classes: Iterator[Any]) -> Iterator[tuple[Any, Any]]:
        yield self._field(value, _CLASS, _POINTER), next(classes)
        if isinstance(kind, ArrayType):
            yield self._field(value, _DIMENSIONS, _INT), _INT(kind.dimensions)
            telling, wanted = _LAYOUTS[kind.layout]
            flags = self._builder.and_(self._field(value, _FLAGS, _INT), _INT(telling | _WRITABLE))
            yield flags, _INT(wanted | _WRITABLE * kind.writable)
            dtypes = self._field(value, _DTYPE, _POINTER), next(classes)
            yield self.call("PyObject_RichCompareBool", _INT, *dtypes, _INT(_PY_EQ)), _INT(1)
        elif isinstance(kind, TupleType):
            yield self.call("PyTuple_Size", _WORD, value), _WORD(len(kind.items))
            for place, item in enumerate(kind.items):
                yield from self._tests(item, self._item(value, place), classes)

    def unpack(self, kind: Type, value: Any) -> Any:
        if kind is None:
            return self._context.get_dummy_value()
        if isinstance(kind, ArrayType):
            return self._array(kind, value)
        if isinstance(kind, TupleType):
            items = [self.unpack(item, self._item(value, at)) for at, item in enumerate(kind.items)]
            return self._context.make_tuple(self._builder, _numba_type(kind), items)
        reader, result, wide = {
            "b": ("PyObject_IsTrue", _INT, types.int32),
            "i": ("PyLong_AsLongLong", _LONG, types.int64),
            "u": ("PyLong_AsUnsignedLongLongMask", _LONG, types.uint64),
            "f": ("PyFloat_AsDouble", _DOUBLE, types.float64),
        }[kind.kind]
        return self._cast(self.call(reader, result, value), wide, _numba_type(kind))

    def _array(self, kind: ArrayType, value: Any) -> Any:
        builder, array_type = self._builder, _numba_type(kind)
        model = self._context.data_model_manager[array_type]
        axes = ir.ArrayType(_WORD, kind.dimensions)
        shape, strides = (
            builder.load(self._field(value, place, axes.as_pointer()))
            for place in (_SHAPE, _STRIDES)
        )
        size = _WORD(1)
        for axis in range(kind.dimensions):
            size = builder.mul(size, builder.extract_value(shape, axis))
        pointer = self._context.get_data_type(array_type.dtype).as_pointer()
        members = {"data": self._field(value, _DATA, pointer), "shape": shape, "strides": strides}
        members |= {"nitems": size, "itemsize": _WORD(kind.dtype.itemsize)}
        array = model.get_value_type()(None)
        for name, member in members.items():
            array = builder.insert_value(array, member, model.get_field_position(name))
        return array

    def pack(self, kind: Any, value: Any, expected: Any) -> Any:
        """A new Python object for `value`, whose numba type is `kind`."""
        if kind == types.none:
            return self.constant(expected, _NONE)
        if isinstance(kind, types.Boolean):
            long = ir.IntType(8 * ctypes.sizeof(ctypes.c_long))
            return self.call("PyBool_FromLong", _POINTER, self._builder.zext(value, long))
        if isinstance(kind, types.Float):
            return self.call("PyFloat_FromDouble", _POINTER, self._cast(value, kind, types.float64))
        if isinstance(kind, types.Integer):
            maker = "PyLong_FromLongLong" if kind.signed else "PyLong_FromUnsignedLongLong"
            return self.call(maker, _POINTER, self._cast(value, kind, types.int64))
        if not isinstance(kind, types.BaseTuple):
            raise TypeError(f"a kernel returns nothing, a number or a tuple of numbers, not {kind}")
        items = self.call("PyTuple_New", _POINTER, _WORD(len(kind)))
        for place, item_kind in enumerate(kind):
            item = self.pack(item_kind, self._builder.extract_value(value, place), expected)
            self.call("PyTuple_SetItem", _INT, items, _WORD(place), item)
        return items

    def _cast(self, value: Any, source: Any, target: Any) -> Any:
        return self._context.cast(self._builder, value, source, target)

    def _item(self, items: Any, place: int) -> Any:
        return self.call("PyTuple_GetItem", _POINTER, items, _WORD(place))

    def _field(self, value: Any, place: int, kind: Any) -> Any:
        address = self._builder.gep(value, [_WORD(object.__basicsize__ + place * _WORD_BYTES)])
        return self._builder.load(self._builder.bitcast(address, kind.as_pointer()))


def _operation(result: Any, write: Callable[..., Any]) -> Any:
    """A numba function of a tuple of addresses, whose instructions come from `write`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        words = (builder.extract_value(given[0], at) for at in range(len(signature.args[0])))
        value = write(_Code(context, builder), *(builder.inttoptr(w, _POINTER) for w in words))
        if result == types.none:
            return context.get_dummy_value()
        return builder.ptrtoint(value, _WORD) if result == types.intp else value

    return intrinsic(lambda typing, addresses: (result(addresses), generate))


def _pack(typing: Any, result: Any, expected: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        constants = builder.inttoptr(given[1], _POINTER)
        return builder.ptrtoint(_Code(context, builder).pack(result, given[0], constants), _WORD)

    return types.intp(result, expected), generate


_packed = intrinsic(_pack)
_not_implemented = _operation(
    types.intp, lambda code, given: code.constant(given, _NOT_IMPLEMENTED)
)
_set_error = _operation(types.none, _Code.set_error)
_python_error = _operation(types.intp, lambda code: code.call("PyErr_Occurred", _POINTER))
_release_gil = _operation(types.intp, lambda code: code.call("PyEval_SaveThread", _POINTER))
_acquire_gil = _operation(
    types.none, lambda code, thread: code.call("PyEval_RestoreThread", ir.VoidType(), thread)
)
