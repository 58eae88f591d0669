"""Primitives that keep weighted sums in vector registers, which LLVM does not do by itself."""

from typing import Any

from nnlsfast._runtime.language import primitive

ROWS, SPAN_BYTES = 4, 128  # of a block: eight registers of AVX-512, which hide the latency of its two multipliers


@primitive
def weighted_sums(target: Any, pitch: int, rows: int, columns: int, source: Any, step: int, weights: Any) -> None:
    """`target[m * pitch + j] = Σ_k weights[k * ROWS + m] * source[k * step + j]`, for `m < rows` and `j < columns`.

    Neither reaches beyond the block, but a whole span of `source` is always read. There must be some `weights`.
    """


@primitive
def folded_sums(target: Any, pitch: int, rows: int, columns: int, source: Any, last: int, weights: Any) -> None:
    """As `weighted_sums`, of `source[k + j] + source[last - k + j]`. A symmetric filter so needs half the products."""


@primitive
def filter_row(target: Any, source: Any, offsets: Any, taps: Any, adds: bool) -> None:
    """Write `Σ_k taps[k] * source[offsets[k] + j]` to each `target[j]` or, if it `adds`, add that.

    `offsets` and `taps` are two arrays or two tuples. Unlike a loop of LLVM's, it is also fast on a short row.
    The `target` must not overlap the `source`.
    """
