"""The same loops, compiled for processors with AVX2."""

include "_loops.pyx"
