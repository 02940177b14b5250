# Passes over a whole symmetric matrix, for which numpy and BLAS would first copy it.

cdef extern from "_products.h" nogil:
    void two_by_five(
        const double* first, const double* second, const double** vectors, Index size, double* out
    )

cdef extern from "_skinny.h" nogil:
    const bint HAS_SKINNY
    void skinny_times(const float*, Index, Index, const float*, Index, float*)
    void skinny_into(const float*, Index, Index, const float*, Index, float*)

cdef enum:
    STRIP = 16  # rows of a tile, which are read twice while they are in the nearest cache
    MOST_VECTORS = 20

has_tiles = HAS_SKINNY


def times_symmetric(vectors, matrix, out):
    cdef Call call = Call(NULL, 0)
    cdef Index count = len(vectors), size = len(matrix), row, other, start, k
    cdef const double* entries = doubles(matrix, size * size)
    cdef const double* given = doubles(vectors, count * size)
    cdef double* found = doubles(out, count * size, True)
    cdef const double* five[5]
    cdef double sums[10]
    with nogil:
        for row in range(0, size, 2):
            other = min(row + 1, size - 1)
            for start in range(0, count, 5):
                for k in range(5):
                    five[k] = given + min(start + k, count - 1) * size
                two_by_five(entries + row * size, entries + other * size, five, size, sums)
                for k in range(min(5, count - start)):
                    found[(start + k) * size + row] = sums[2 * k]
                    found[(start + k) * size + other] = sums[2 * k + 1]
            spend(&call, 2.0 * count * size)


def times_tiles(vectors, tiles, out):
    cdef Index n_blocks = len(vectors), count = vectors.shape[1], side = vectors.shape[2]
    cdef Index block = count * side, n_tiles = n_blocks * (n_blocks + 1) // 2
    cdef const float* tile = <float*> address(tiles, b"f", 4, n_tiles * side * side, False)
    cdef const float* given = <float*> address(vectors, b"f", 4, n_blocks * block, False)
    cdef float* found = <float*> address(out, b"f", 4, n_blocks * block, True)
    cdef Index row, column, strip, first, k, i
    cdef float shares[MOST_VECTORS * STRIP]
    cdef float sums[MOST_VECTORS * STRIP]
    if side % STRIP or count > MOST_VECTORS:
        raise ValueError("a tile must hold whole strips, and there must be few vectors")
    with nogil:
        for row in range(n_blocks):
            for column in range(row + 1):
                for strip in range(side // STRIP):
                    first = row * block + strip * STRIP
                    skinny_times(tile, STRIP, side, given + column * block, count, sums)
                    for k in range(count):
                        for i in range(STRIP):
                            found[first + k * side + i] += sums[k * STRIP + i]
                            shares[k * STRIP + i] = given[first + k * side + i]
                    if column < row:
                        skinny_into(tile, STRIP, side, shares, count, found + column * block)
                    tile += STRIP * side


def scaled_block(matrix, rows, scales, out):
    cdef Call call = Call(NULL, 0)
    cdef Index size = len(matrix), count = len(rows), i, j
    cdef const double* entries = doubles(matrix, size * size)
    cdef const int64_t* chosen = indices(rows, count, 0, size)
    cdef const double* factors = doubles(scales, count)
    cdef double* block = doubles(out, count * count, True)
    cdef const double* source
    with nogil:
        for i in range(count):
            source = entries + chosen[i] * size
            for j in range(i, count):
                block[i * count + j] = factors[i] * factors[j] * source[chosen[j]]
            spend(&call, 4.0 * count)
