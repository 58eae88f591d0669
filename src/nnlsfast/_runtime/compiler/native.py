"""The LLVM code of the primitives in `_runtime.native`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nnlsfast._runtime.native import PYTHON_TABLE, STACK_WORDS
from nnlsfast._runtime.processors import is_x86

_WORD = ir.IntType(64)
_INT32 = ir.IntType(32)
_FLUSH_BITS = 0x8040  # flush-to-zero and denormals-are-zero in MXCSR


def _slot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])


def _pointer_to(element: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _, address: (types.CPointer(element)(types.int64), emit))


bytes_at, words_at, floats_at = map(_pointer_to, (types.uint8, types.int64, types.float64))


@intrinsic
def stack_memory(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(_WORD, STACK_WORDS)
        return builder.ptrtoint(memory, _WORD)

    return types.int64(), emit


@intrinsic
def python_table(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.ArrayType(_WORD, 0)
        table = builder.module.globals.get(PYTHON_TABLE) or ir.GlobalVariable(builder.module, words, PYTHON_TABLE)
        return builder.bitcast(table, _WORD.as_pointer())

    return types.CPointer(types.int64)(), emit


@intrinsic
def atomic_load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_slot(context, builder, signature, arguments), "seq_cst", 8)

    return types.int64(array, types.int64), emit


def _read_modify_write(operation: str) -> Any:
    def declare(_: Any, array: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            slot = _slot(context, builder, signature, arguments)
            return builder.atomic_rmw(operation, slot, arguments[2], "seq_cst")

        return types.int64(array, types.int64, types.int64), emit

    return intrinsic(declare)


atomic_add = _read_modify_write("add")
atomic_swap = _read_modify_write("xchg")


@intrinsic
def assume(_: Any, condition: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.assume(arguments[0])

    return types.void(types.boolean), emit


def _call_for(result: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), signature.args[1], strict=True)
        values = [
            one if kind == types.float64 else context.cast(builder, one, kind, types.int64) for one, kind in pairs
        ]
        prototype = ir.FunctionType(context.get_value_type(result), [one.type for one in values])
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), values)

    return intrinsic(lambda _, address, given: (result(types.int64, given), emit))


call_address, call_for_float = _call_for(types.int64), _call_for(types.float64)


@intrinsic
def as_job(typing_context: Any, task: Any, operands: Any) -> Any:
    """The addresses of a C function `(payload, index, thread) -> failed` that runs `task`, and of its payload.

    The payload lives in the caller's frame, and ends with it.
    """
    resolved = typing_context.resolve_function_type(task, (types.int64, types.int64, operands), {})

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        payload = cgutils.alloca_once_value(builder, arguments[1])
        compiled = task.dispatcher.overloads[resolved.args]
        context.add_linking_libs([compiled.library])
        function = ir.Function(builder.module, ir.FunctionType(_WORD, [_WORD] * 3), builder.module.get_unique_name("c"))
        function.linkage, (address, index, thread) = "internal", function.args
        inner = ir.IRBuilder(function.append_basic_block())
        values = [index, thread, inner.load(inner.inttoptr(address, payload.type))]
        status, _ = context.call_internal_no_propagate(inner, compiled.fndesc, compiled.signature, values)
        inner.ret(inner.zext(status.is_error, _WORD))
        addresses = [builder.ptrtoint(pointer, _WORD) for pointer in (function, payload)]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.int64, 2)(task, operands), emit


@intrinsic
def swap_flush_mode(_: Any, flush: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not is_x86():
            return cgutils.false_bit
        register = cgutils.alloca_once(builder, _INT32)
        prototype = ir.FunctionType(ir.VoidType(), [register.type])
        read = cgutils.get_or_insert_function(builder.module, prototype, "llvm.x86.sse.stmxcsr")
        write = cgutils.get_or_insert_function(builder.module, prototype, "llvm.x86.sse.ldmxcsr")
        builder.call(read, [register])
        before = builder.load(register)
        bits = builder.select(arguments[0], _INT32(_FLUSH_BITS), _INT32(0))
        builder.store(builder.or_(builder.and_(before, _INT32(~_FLUSH_BITS)), bits), register)
        builder.call(write, [register])
        return builder.icmp_unsigned("!=", builder.and_(before, _INT32(_FLUSH_BITS)), _INT32(0))

    return types.boolean(types.boolean), emit
