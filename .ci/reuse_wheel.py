"""Fill the cache with a wheel's kernels and FFT plans. The tests then run the code that users get, and compile none."""

import sys
import zipfile

from nnlsfast import _precompile
from nnlsfast._backend.cpu import fftw
from nnlsfast._runtime import cache, processors

shipped = zipfile.Path(sys.argv[1], "nnlsfast/_compiled/")
for level in processors.supported_levels()[:1]:
    entries = {variant.entry(processors.host()): variant.entry(level) for variant in _precompile.variants()}
    for own, theirs in {**entries, fftw.wisdom_entry(): fftw.SHIPPED_WISDOM}.items():
        cache.write(own, cache.read(theirs, shipped))
