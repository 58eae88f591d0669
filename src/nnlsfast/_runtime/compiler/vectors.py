"""What the primitives share for writing LLVM's vector code."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

from nnlsfast._runtime.processors import Processor

WORD, LANE = ir.IntType(64), ir.IntType(32)
_HAS_AVX512 = "nnlsfast_has_avx512"


def for_each_register(builder: Any, write: Callable[[int], None]) -> None:
    """Code is translated once for all processors, so `write` is called with the bytes of each kind of register.

    `choose_register` keeps one version. Other processors have as much room in all their registers as AVX2 has.
    """
    flag = builder.module.globals.get(_HAS_AVX512) or ir.GlobalVariable(builder.module, ir.IntType(1), _HAS_AVX512)
    with builder.if_else(builder.load(flag)) as (avx512, others):
        with avx512:
            write(64)
        with others:
            write(32)


def choose_register(module: Any, processor: Processor) -> None:
    if any(one.name == _HAS_AVX512 for one in module.global_variables):
        flag = binding.parse_assembly(f"@{_HAS_AVX512} = constant i1 {int(processor.has_avx512)}")
        flag.triple, flag.data_layout = module.triple, module.data_layout
        module.link_in(flag)
        module.get_global_variable(_HAS_AVX512).linkage = "internal"


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    prototype = ir.FunctionType(result, [one.type for one in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}"), arguments)


def shuffle(builder: Any, vector: Any, order: Iterable[int], second: Any = None) -> Any:
    order = list(order)
    return builder.shuffle_vector(vector, second or vector, ir.VectorType(LANE, len(order))(order))


def repeat(builder: Any, value: Any, count: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, LANE(0))
    return shuffle(builder, one, [0] * count)


def first_lanes(builder: Any, number: Any, count: int) -> Any:
    """A mask of `count` lanes, in which the first `number` are set. That must fit into 32 bits."""
    lanes = ir.VectorType(LANE, count)(list(range(count)))
    return builder.icmp_signed("<", lanes, repeat(builder, builder.trunc(number, LANE), count))


def load(builder: Any, pointer: Any, count: int, mask: Any = None) -> Any:
    """So many elements from `pointer` on. Those outside the `mask` are not read, and give 0."""
    kind = ir.VectorType(pointer.type.pointee, count)
    name, size = _describe(kind)
    pointer = builder.bitcast(pointer, kind.as_pointer())
    if mask is None:
        return builder.load(pointer, align=size)
    return call_llvm(builder, f"masked.load.{name}.p0", kind, pointer, LANE(size), mask, kind(None))


def store(builder: Any, values: Any, pointer: Any, mask: Any = None) -> None:
    name, size = _describe(values.type)
    pointer = builder.bitcast(pointer, values.type.as_pointer())
    if mask is None:
        builder.store(values, pointer, align=size)
    else:
        call_llvm(builder, f"masked.store.{name}.p0", ir.VoidType(), values, pointer, LANE(size), mask)


def _describe(kind: Any) -> tuple[str, int]:
    """LLVM's name for a type of vector, and the bytes of an element."""
    element = kind.element.intrinsic_name
    return f"v{kind.count}{element}", int(element[1:]) // 8
