# Passes over a whole symmetric matrix, for which numpy and BLAS would first copy it.

cdef extern from "_products.h" nogil:
    void two_by_five(
        const double* first, const double* second, const double** vectors, Index size, double* out
    )

cdef extern from "_skinny.h" nogil:
    const bint HAS_VECTORS
    void skinny_times(const float*, Index, Index, const float*, Index, float*)
    void skinny_into(const float*, Index, Index, const float*, Index, float*)

cdef enum:
    SIDE = 192  # of a tile, which its second product finds in the cache

has_tiles = HAS_VECTORS
tile_side = SIDE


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
    cdef Call call = Call(NULL, 0)
    cdef Index count = len(vectors), size = vectors.shape[1], n_blocks = (size + SIDE - 1) // SIDE
    cdef Index n_entries = n_blocks * (n_blocks + 1) // 2 * SIDE * SIDE, block = SIDE * count
    cdef const float* tile = <float*> address(tiles, b"f", 4, n_entries, False)
    cdef const float* given = <float*> address(vectors, b"f", 4, count * size, False)
    cdef float* found = <float*> address(out, b"f", 4, count * size, True)
    cdef Index row, column, k, i
    cdef float* packed  # blocks × vectors × SIDE, as are the sums
    cdef float* part
    cdef double* sums
    try:
        packed = <float*> take_aligned(&call, (n_blocks + 1) * block)
        part = packed + n_blocks * block
        sums = take_aligned(&call, n_blocks * block)
        with nogil:
            memset(packed, 0, 4 * n_blocks * block)
            memset(sums, 0, 8 * n_blocks * block)
            for k in range(count):
                for i in range(size):
                    packed[i // SIDE * block + k * SIDE + i % SIDE] = given[k * size + i]
            for row in range(n_blocks):
                for column in range(row + 1):
                    skinny_times(tile, SIDE, SIDE, packed + column * block, count, part)
                    add_scaled_floats(sums + row * block, 1, part, block)
                    memset(part, 0, 4 * block)
                    skinny_into(tile, SIDE, SIDE, packed + row * block, count, part)
                    add_scaled_floats(sums + column * block, 1, part, block)
                    tile += SIDE * SIDE
                spend(&call, 2.0 * SIDE * block * row)
            for k in range(count):
                for i in range(size):
                    found[k * size + i] = <float> sums[i // SIDE * block + k * SIDE + i % SIDE]
    finally:
        release(&call, NULL)


def scaled_block(matrix, rows, scales, out):
    cdef Call call = Call(NULL, 0)
    cdef Index size = len(matrix), count = len(rows), item = out.itemsize, i, j
    cdef const double* entries = doubles(matrix, size * size)
    cdef const int64_t* chosen = indices(rows, count, 0, size)
    cdef const double* factors = doubles(scales, count)
    cdef void* block = address(out, b"fd", item, count * count, True)
    cdef const double* source
    cdef double entry
    with nogil:
        for i in range(count):
            source = entries + chosen[i] * size
            for j in range(i, count):
                entry = factors[i] * factors[j] * source[chosen[j]]
                if item == 8:
                    (<double*> block)[i * count + j] = entry
                else:
                    (<float*> block)[i * count + j] = <float> entry
            spend(&call, 4.0 * count)
