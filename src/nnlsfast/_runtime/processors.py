"""The processors that code is compiled for: the levels of x86-64 that the wheel holds, and this machine's own."""

import functools
import sys
from typing import Any, NamedTuple

from llvmlite import binding


class Processor(NamedTuple):
    """In LLVM's terms."""

    name: str
    features: str = ""

    @property
    def has_avx512(self) -> bool:
        return "avx512f" in LEVELS.get(self, ()) or "+avx512f" in self.features.split(",")

    def machine(self) -> Any:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        return target.create_target_machine(self.name, self.features, opt=3, jit=True)


# What each level may use, by the x86-64 psABI. The better level comes first.
_V3 = {"cx16", "sahf", "popcnt", "sse3", "ssse3", "sse4.1", "sse4.2"}
_V3 |= {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
# By default LLVM would fill only half of each register of AVX-512, which makes images some percent slower.
LEVELS = {Processor("x86-64-v4", "-prefer-256-bit"): _V4, Processor("x86-64-v3"): _V3}


@functools.cache
def system() -> tuple[str, ...]:
    """What object code must suit. LLVM's own triple also names who built LLVM, and the version of macOS."""
    architecture, *_, library = binding.get_process_triple().split("-")
    return architecture, sys.platform, library if sys.platform != "darwin" else ""


def is_x86() -> bool:
    return bool(binding.get_process_triple().startswith("x86_64"))


@functools.cache
def host() -> Processor:
    return Processor(binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())


def supported_levels() -> list[Processor]:
    """LLVM counts a feature only if the operating system supports it too."""
    features = set(host().features.split(","))
    return [level for level, needed in LEVELS.items() if all(f"+{name}" in features for name in needed)]
