"""The arguments of a batch: checked, broadcast, and read a chunk at a time."""

import math
from typing import Any

import numpy as np

from nnlsfast._nnls import validity
from nnlsfast._nnls.labels import CORES
from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._nnls.solvers.problem import DEFAULT, Batch
from nnlsfast._util import checks as check
from nnlsfast._util import device_arrays

_LABELS = {"lower": "bounds", "upper": "bounds", "most": "total", "deviation": "sigma"}


class BatchArgument:
    """An array of the form `(..., *core)`. Its last axis `may_repeat` a single value."""

    def __init__(self, array: Any, name: str, core: tuple[int, ...], may_repeat: bool = False) -> None:
        self.mask = np.ma.getmask(array)
        self.name = name
        self._core = core
        self.array = self._read(array, name)
        split = max(self.array.ndim - len(core), 0)
        self.shape, own = self.array.shape[:split], self.array.shape[split:]
        if own != core and not (may_repeat and own in ((), (1,))):
            remedy = "pass axis=, or move that axis last" if name == "B" else "pass that many, or one"
            remedy += f"; one value for each problem is {name}[..., None]" * may_repeat
            raise ValueError(
                f"{name} has shape {self.array.shape}, but A needs its last axis to have length {core[-1]}: {remedy}"
            )
        self.is_shared = math.prod(self.shape) == 1
        self.dtype = np.dtype(np.float64)

    _read = staticmethod(check.real_array)

    def chunk(self, shape: tuple[int, ...], part: slice, masked: float | None = math.nan) -> Array:
        """The entries for a range of the flattened batch, or the only one, as contiguous numbers of `dtype`."""
        values = np.require(self.select(self.array, shape, part), self.dtype, ["C", "A", "W"])
        if self.mask is np.ma.nomask or masked is None:
            return values
        return np.where(self.select(self.mask, shape, part), masked, values)

    def is_read_in_place(self, shape: tuple[int, ...]) -> bool:
        is_whole = self.array.shape == shape + self._core and self.array.dtype == self.dtype
        return self.is_shared or (is_whole and self.array.flags.carray and self.mask is np.ma.nomask)

    def select(self, array: Any, shape: tuple[int, ...], part: slice) -> Array:
        if self.is_shared:
            is_whole = array.shape == self.shape + self._core
            return array.reshape(1, *self._core) if is_whole else np.full((1, *self._core), array.item())
        if array.shape == shape + self._core and (len(shape) == 1 or array.flags.c_contiguous):
            return array.reshape(math.prod(shape), *self._core)[part]
        return np.broadcast_to(array, shape + self._core)[positions(shape, part)]


class DeviceArgument(BatchArgument):
    """An operand that stays on the GPU."""

    @staticmethod
    def _read(value: Any, name: str) -> Any:
        return device_arrays.borrow(value, name)

    def chunk(self, shape: tuple[int, ...], part: slice, masked: float | None = None) -> Array:
        if not self.is_shared and math.prod(self.shape) != math.prod(shape):
            raise ValueError(f"{self.name} is on the device, so it cannot be broadcast to {shape}: pass that shape")
        rows = self.array.reshape((math.prod(self.shape), *self._core))
        return rows if self.is_shared else rows[part]

    def is_read_in_place(self, shape: tuple[int, ...]) -> bool:
        return True


def positions(shape: tuple[int, ...], part: slice) -> Any:
    """The index of a range of the flattened batch."""
    return np.unravel_index(np.arange(part.start, part.stop), shape) if shape else ...


class Problems:
    """All that a call gives, with core axes last. An argument that has its default is left out.

    The right-hand sides keep their type, if it is one of those `stored`.
    """

    def __init__(self, given: dict[str, Any], is_poisson: bool, on_device: bool, stored: Any = ()) -> None:
        self.m, self.n = given["A"].shape[-2:]
        if "total" in given and not self.n:
            raise ValueError("A has no columns, so x has no sum: leave out sum_to_one and total")
        self._is_poisson = is_poisson
        self._operands = {}
        for name, value in given.items():
            core = tuple(getattr(self, letter) for letter in CORES[name])
            kind = DeviceArgument if on_device and name == "B" else BatchArgument
            self._operands[name] = kind(value, _LABELS.get(name, name), core, may_repeat=name not in ("A", "B"))
        if (sides := self._operands["B"]).array.dtype in stored:
            sides.dtype = sides.array.dtype
        self._bank = self._read_bank() if "index" in given else None
        try:
            self.shape = np.broadcast_shapes(*(operand.shape for operand in self._operands.values()))
        except ValueError:
            shapes = ", ".join(f"{one.name} {one.shape}" for one in self._operands.values() if one.shape)
            raise ValueError(f"the leading axes of {shapes} do not broadcast: make them equal, or 1") from None
        self.count = math.prod(self.shape)
        self._shared = {name: self._load(name, slice(0, 1)) for name, one in self._operands.items() if one.is_shared}
        self.has_own_weights = not self._is_shared("weights") or bool(self._operands["B"].mask.any())
        if "A" in self._shared and not self.has_own_weights:
            weights = self._shared.get("weights")
            check.finite_array(self._shared["A"] if weights is None else self._shared["A"][:, weights[0] > 0], "A")

    def copied_elements(self) -> int:
        """For each problem of a chunk."""
        copied = [name for name, one in self._operands.items() if not one.is_read_in_place(self.shape)]
        sizes = [math.prod(getattr(self, letter) for letter in CORES[name]) for name in copied]
        return sum(sizes) + self.m * self.has_own_weights

    def chunk(self, part: slice, X: Array, norms: Array) -> tuple[Batch, Array, dict[str, Array]]:
        """With the start in `X`, if that is on the host; which problems have no data to go by; and their noise."""
        found = {
            name: self._shared[name] if name in self._shared else self._load(name, part) for name in self._operands
        }
        ends = [found[name] for name in ("total", "most") if name in found]
        total = np.column_stack(np.broadcast_arrays(*ends)) if ends else DEFAULT
        weights, lower, upper, l1, ridge = (
            found.get(name, DEFAULT) for name in ("weights", "lower", "upper", "l1", "ridge")
        )
        terms = lower, upper, l1, ridge
        # A NaN among one problem's own weights is no error, even if it is alone in its chunk.
        checked = (weights if self._is_shared("weights") or len(weights) > 1 else weights[[0, 0]], *terms, total)
        if fault := validity.first_fault.run(self.n, *checked):
            validity.refuse(fault, self.n, checked, self.shape, part.start)
        roots = np.sqrt(weights)
        is_empty: Any = np.zeros(1, bool)
        sides = self._operands["B"]
        if sides.mask is not np.ma.nomask and (hidden := sides.select(sides.mask, self.shape, part)).any():
            roots = np.where(hidden, 0.0, roots if roots.size else 1.0)
            is_empty = hidden.all(axis=1)
        if ends and roots.size:
            is_empty = ~roots.any(axis=1)
        if is_empty.any():
            roots = np.where(is_empty[:, None], np.nan, roots)
        A = found["A"] if self._bank is None else self._bank
        index = found.get("index", np.arange(len(A)))
        if "x0" in found:
            start = np.broadcast_to(found["x0"], X.shape)
            X.copy_to_device(start.copy()) if device_arrays.holds(X) else np.copyto(X, start)  # type: ignore[attr-defined]
        batch = Batch(A, index, roots, found["B"], *terms, total, self.m, "x0" in found, X, norms)
        if self._is_poisson:
            counts = np.where(roots == 0, 0, batch.B) if roots.size else batch.B
            self._refuse(counts < 0, part, "B is negative, which no count is", "pass counts, or noise='gaussian'")
            if (A < 0).any() or (batch.lower < 0).any():
                raise ValueError(
                    "A or bounds is negative, so a Poisson mean could be negative: clip them, or pass noise='gaussian'"
                )
        return batch, is_empty, {name: found[name] for name in ("sigma", "deviation") if name in found}

    def _is_shared(self, name: str) -> bool:
        return name not in self._operands or name in self._shared

    def _read_bank(self) -> Array:
        bank = self._operands.pop("A")
        index = self._operands["index"].array
        if len(bank.shape) != 1:
            raise ValueError(f"index needs a bank of matrices, but A has shape {bank.array.shape}: pass (count, m, n)")
        if index.dtype.kind not in "iu":
            raise TypeError(f"index must hold integers, not {index.dtype}: pass the position in A of each matrix")
        return bank.chunk(bank.shape, slice(0, bank.shape[0]))

    def _load(self, name: str, part: slice) -> Array:
        operand = self._operands[name]
        values = operand.chunk(self.shape, part, {"B": None, "weights": 0.0}.get(name, math.nan))
        if name == "index":
            assert self._bank is not None
            count = len(self._bank)
            self._refuse(~((values >= 0) & (values < count)), part, "index is outside A", f"pass 0 to {count - 1}")
            return values.astype(np.int64)
        if name in ("sigma", "deviation"):
            is_bad = ~((values > 0) & (values < math.inf))
            self._refuse(is_bad, part, "sigma is not positive and finite", "pass the noise's standard deviation")
        return values

    def _refuse(self, is_bad: Array, part: slice, cause: str, remedy: str) -> None:
        if is_bad.any():
            k, *element = map(int, np.argwhere(is_bad)[0])
            problem = tuple(map(int, np.unravel_index(part.start + k, self.shape))) if self.count else ()
            places = [f"element {i}" for i in element] + [f"problem {problem}"] * (len(is_bad) > 1)
            raise ValueError(f"{cause}{' at ' * bool(places)}{' of '.join(places)}: {remedy}")
