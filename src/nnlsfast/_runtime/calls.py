"""How Python calls compiled code, in a fraction of a microsecond and without Numba.

One compiled function walks over the arguments, nested tuples included, and writes their signature and a flat payload
of 8-byte words. The signature selects the variant to run, which reads the payload:

| Argument | Its words |
|---|---|
| An integer or a bool | Its value |
| A float | The address of a float64, which is the next word |
| An array | The address of its data, then its shape |
| An array of float64 with no axes | The address of its data, and one unused word: it stands for a float |
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from llvmlite import binding

from nnlsfast._runtime import signatures
from nnlsfast._runtime.code import Variant
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.native import (
    PYTHON_TABLE,
    STACK_WORDS,
    bytes_at,
    call_address,
    call_for_float,
    floats_at,
    python_table,
    stack_memory,
    words_at,
)
from nnlsfast._runtime.patterns import Pattern, allows, signatures_of
from nnlsfast._runtime.signatures import ARRAY, BOOLEAN, CLOSE, DOUBLE, INTEGER, OPEN, OTHER, SINGLE


def fail() -> NoReturn:
    raise RuntimeError("a compiled kernel failed; this is a bug in nnlsfast, please report it")


def kept_for_good(value: Any) -> Any:
    """For an object that C knows only by its address. Python frees even a module's globals while it ends."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))
    return value


# The table holds functions of Python's stable interface, `fail`, the size of an object's header, and then the types.
_FUNCTIONS = (
    *("PyTuple_Size", "PyTuple_GetItem", "PyType_IsSubtype", "PyObject_IsTrue", "PyObject_GetItem", "Py_DecRef"),
    *("PyLong_AsLongLong", "PyLong_FromLongLong", "PyFloat_AsDouble", "PyFloat_FromDouble"),
    *("PyBytes_FromStringAndSize", "PyObject_CallNoArgs", "PyEval_SaveThread", "PyEval_RestoreThread"),
)
_LENGTH, _ITEM, _IS_SUBTYPE, _IS_TRUE, _LOOK_UP, _RELEASE, _AS_INT, _INT, _AS_FLOAT, _FLOAT = range(10)
_BYTES, _CALL, _LEAVE_PYTHON, _ENTER_PYTHON, _FAIL, _HEADER, _TYPES = range(10, 17)
_CODES = {np.ndarray: ARRAY, tuple: OPEN, np.float32: SINGLE, float: DOUBLE, bool: BOOLEAN, int: INTEGER}
_CODES |= {np.integer: INTEGER, np.bool_: BOOLEAN, object: OTHER}
_TABLE = np.array(
    [
        *(ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value for name in _FUNCTIONS),
        *(id(kept_for_good(fail)), object.__basicsize__),
        *(word for kind, code in _CODES.items() for word in (id(kind), code)),
    ],
    np.int64,
)
binding.add_symbol(PYTHON_TABLE, kept_for_good(_TABLE).ctypes.data)

# Words after the header in NumPy's `PyArrayObject` and `PyArray_Descr`, which its C interface fixes for NumPy 2.
_DATA, _NDIM, _SHAPE, _DTYPE, _FLAGS = 0, 1, 2, 5, 6
_KIND, _ITEM_SIZE = 1, 3
_CONTIGUOUS_AND_ALIGNED = 0x101
_BIG_ENDIAN = ord(">")
_MAX_AXES = 8


@inlined
def _code_of(item: int) -> int:
    python = python_table()
    k = _TYPES
    kind = words_at(item + python[_HEADER] - 8)[0]
    while kind != python[k] and not call_address(python[_IS_SUBTYPE], (kind, python[k])) & 1:
        k += 2
    return python[k + 1]


@internal
def _describe(arguments: int, payload: int, signature: int) -> int:
    """Write both, and return the signature's length."""
    python = python_table()
    words = words_at(payload)
    text = bytes_at(signature)
    parents = words_at(stack_memory())
    node = arguments
    position, depth, used, length = 0, 0, 0, 0
    while used + 2 * depth + _MAX_AXES + 2 < STACK_WORDS and length + 5 < 8 * STACK_WORDS:
        if position == call_address(python[_LENGTH], (node,)):
            text[length] = CLOSE
            length = length + 1
            depth = depth - 1
            if depth < 0:
                return length
            node, position = parents[2 * depth], parents[2 * depth + 1]
            continue
        item = call_address(python[_ITEM], (node, position))
        position = position + 1
        code = text[length] = _code_of(item)
        if code == ARRAY:
            array = words_at(item + python[_HEADER])
            dtype = array[_DTYPE] + python[_HEADER]
            ndim = array[_NDIM] & 255
            is_plain = array[_FLAGS] & _CONTIGUOUS_AND_ALIGNED == _CONTIGUOUS_AND_ALIGNED
            if not is_plain or bytes_at(dtype)[8 * _KIND + 2] == _BIG_ENDIAN or ndim > _MAX_AXES:
                break
            text[length + 1], text[length + 2] = bytes_at(dtype)[8 * _KIND], words_at(dtype)[_ITEM_SIZE]
            text[length + 3], words[used] = ndim, array[_DATA]
            for axis in range(ndim):
                words[used + 1 + axis] = words_at(array[_SHAPE])[axis]
            length = length + 3
            used = used + 1 + (ndim or 1)
        elif code == OPEN:
            parents[2 * depth] = node
            parents[2 * depth + 1] = position
            node = item
            position = 0
            depth = depth + 1
        elif code in (DOUBLE, SINGLE):
            floats_at(payload)[used + 1] = call_for_float(python[_AS_FLOAT], (item,))
            words[used] = payload + 8 * (used + 1)
            used = used + 2
        elif code == INTEGER:
            words[used] = call_address(python[_AS_INT], (item,))
            used = used + 1
        elif code == BOOLEAN:
            words[used] = call_address(python[_IS_TRUE], (item,)) & 1
            used = used + 1
        length += 1
    text[0] = OTHER
    return 1


@internal
def resolve(variants: int, arguments: int, payload: int) -> int:
    """Write the payload, and return the address of its variant, or 0 if Python has raised an exception."""
    python, text = python_table(), stack_memory()
    signature = call_address(python[_BYTES], (text, _describe(arguments, payload, text)))
    found = call_address(python[_LOOK_UP], (variants, signature)) if signature else 0
    function = call_address(python[_AS_INT], (found,)) if found else 0
    call_address(python[_RELEASE], (signature,))
    call_address(python[_RELEASE], (found,))
    return function


@inlined
def item(arguments: int, position: int) -> int:
    return call_address(python_table()[_ITEM], (arguments, position))


@inlined
def integer(arguments: int, position: int) -> int:
    return call_address(python_table()[_AS_INT], (item(arguments, position),))


@inlined
def leave_python() -> int:
    """Release the GIL, and return the thread's state."""
    return call_address(python_table()[_LEAVE_PYTHON], ())


@inlined
def return_to_python(state: int, failed: int, value: float) -> int:
    python = python_table()
    call_address(python[_ENTER_PYTHON], (state,))
    return call_address(python[_CALL], (python[_FAIL],)) if failed else call_address(python[_FLOAT], (value,))


def call(variants: int, arguments: int, _: int) -> int:
    """`(*arguments) -> float`: run a function, which leaves its result in the first word of the payload."""
    payload = stack_memory()
    function = resolve(variants, arguments, payload)
    if not function:
        return 0
    state = leave_python()
    failed = call_address(function, (payload, 0, 0))
    return return_to_python(state, failed, floats_at(payload)[0])


def prepare(variants: int, arguments: int, _: int) -> int:
    """`(address, arguments) -> int`: write the payload at that address, and return the address of its variant."""
    function = resolve(variants, item(arguments, 1), integer(arguments, 0))
    return call_address(python_table()[_INT], (function,)) if function else 0


class _Method(ctypes.Structure):
    """Python's `PyMethodDef`."""

    _fields_ = [("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p)]


_TAKES_A_TUPLE = 1  # METH_VARARGS
_new_builtin = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.POINTER(_Method), ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


@functools.cache
def _method(gate: Callable[[int, int, int], int]) -> Any:
    address = Variant(gate, as_written=True).address()
    return kept_for_good(_Method(gate.__name__.encode(), address, _TAKES_A_TUPLE, None))


class _Addresses(dict[bytes, int]):
    """A function's variants, by the signature as `_describe` writes it. Each is loaded when it is first needed."""

    def __init__(self, variant: Callable[[tuple[Any, ...]], Variant], real: str) -> None:
        self._variant = variant
        self._real = real

    def __missing__(self, text: bytes) -> int:
        return self.setdefault(text, self._variant(signatures.parse(iter(text), self._real)).address())


class Compiled:
    """A function that Python calls. It takes numbers, tuples and contiguous arrays, which it sees as `raw_arrays`."""

    is_task = False
    pattern: Pattern | None = None  # which `takes` declares

    def __init__(self, function: Callable[..., Any], as_written: bool = False, real: str = "float64") -> None:
        self.function = function
        self._as_written = as_written
        self._addresses = _Addresses(self.variant, real)

    def variants(self, real: str) -> list[Variant]:
        """Those that are declared, for one working precision."""
        return [self.variant(signature) for signature in signatures_of(self.pattern or (), real)]

    def variant(self, signature: tuple[Any, ...]) -> Variant:
        if self.pattern and not allows(self.pattern, signature):
            raise TypeError(
                f"{self.function.__qualname__} does not take {signature}; this is a bug in nnlsfast, please report it"
            )
        return Variant(self.function, signature, self.is_task, self._as_written)

    @functools.cached_property
    def run(self) -> Callable[..., float]:
        """The function, with its result as a float. It releases the GIL."""
        return self._builtin(call)

    def _builtin(self, gate: Callable[[int, int, int], int]) -> Any:
        return _new_builtin(_method(gate), self._addresses, None)
