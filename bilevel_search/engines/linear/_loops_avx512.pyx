"""The same loops, compiled for processors with AVX-512."""

include "_loops.pyx"
