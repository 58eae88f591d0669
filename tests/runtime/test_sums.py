"""The primitives for weighted sums, against NumPy, with each kind of register that they are written for."""

import numpy as np
import pytest

from nnlsfast._runtime import compiler, processors
from nnlsfast._runtime.calls import Compiled
from nnlsfast._runtime.code import Variant
from nnlsfast._runtime.sums import ROWS, SPAN_BYTES, filter_row, folded_sums, weighted_sums

SPAN = SPAN_BYTES // 4


@pytest.fixture(params=[False, True], ids=["narrow", "wide"])
def compiled(request, monkeypatch):
    """LLVM divides a vector that is too wide, so both versions run on any processor. Neither may be saved."""
    monkeypatch.setattr(processors.Processor, "has_avx512", request.param)
    monkeypatch.setattr(Variant, "symbol", lambda own: f"{own.function.__name__}_{request.param}")
    monkeypatch.setattr(Variant, "for_this_processor", lambda own: own.compile([processors.host()])[0])
    return lambda function: Compiled(function).run


@pytest.mark.quick_cases(1)
def test_a_row_of_any_length_is_filtered_and_nothing_beyond_it(compiled, rng):
    def row(target, source, offsets, taps, adds):
        filter_row(target, source, offsets, taps, adds)
        return 0

    run, source, offsets, taps = compiled(row), rng.random(200, "f4"), np.array([0, 3, 11]), rng.random(3, "f4")
    for length in range(150):
        for adds in (False, True):
            target = np.full(200, 2, "f4")
            run(target[20 : 20 + length], source, offsets, taps, adds)
            wanted = 2 * adds + taps @ source[offsets[:, None] + np.arange(length)]
            np.testing.assert_allclose(target, np.pad(wanted, (20, 180 - length), constant_values=2), rtol=1e-6)


@pytest.mark.quick_cases(1)
def test_a_block_of_any_size_is_summed_and_nothing_beyond_it(compiled, rng):
    def block(target, pitch, rows, columns, source, weights):
        weighted_sums(target, pitch, rows, columns, source, 1, weights)
        folded_sums(target[ROWS * pitch :], pitch, rows, columns, source, 9, weights)
        return 0

    run, source, weights = compiled(block), rng.random(SPAN + 9, "f4"), rng.random((5, ROWS), "f4")
    shifted = np.lib.stride_tricks.sliding_window_view(source, SPAN)
    sums = np.array([weights.T @ shifted[:5], weights.T @ (shifted[:5] + shifted[:4:-1])])
    for rows, columns in np.ndindex(ROWS + 1, SPAN + 1):
        target, wanted = np.zeros((2, 2, ROWS, SPAN + 3), "f4")
        wanted[:, :rows, :columns] = sums[:, :rows, :columns]
        run(target.ravel(), SPAN + 3, rows, columns, source, weights.ravel())
        np.testing.assert_allclose(target, wanted, rtol=1e-6)


@pytest.mark.skipif(not processors.is_x86(), reason="the levels are those of x86-64")
@pytest.mark.parametrize("level", processors.LEVELS)
def test_the_sums_of_a_block_stay_in_registers(level):
    def block(target, source, weights):
        weighted_sums(target, SPAN, ROWS, SPAN, source, 1, weights)
        return 0

    module = compiler.translate(block, ("float32[1]",) * 3, False, "probe")
    lines = level.machine().emit_assembly(compiler.optimised(module, level, False)).splitlines()
    register = "zmm" if level.name.endswith("v4") else "ymm"
    assert any("vfmadd" in line and register in line for line in lines)
    assert not any(register in line and "(%rsp)" in line for line in lines)
