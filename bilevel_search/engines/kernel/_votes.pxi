# One-against-one voting, and whether a small change in the decision values could turn it.

cdef void count_votes(
    const double* decisions, const double* doubts, Index n_classes, Index count, double* votes
) noexcept nogil:
    """Three tables of classes × rows: the votes, the sure ones, and the possible ones."""
    cdef Index first, second, t, k, pair = 0, table = n_classes * count
    cdef double shift, won
    cdef const double* values
    memset(votes, 0, 24 * table)
    for first in range(n_classes):
        for second in range(first + 1, n_classes):
            values = decisions + pair * count
            for k in range(3):
                shift = 0 if k == 0 else doubts[pair] if k == 1 else -doubts[pair]
                for t in range(count):
                    won = 1.0 if values[t] > shift else 0.0
                    votes[k * table + first * count + t] += won
                for t in range(count):
                    won = 1.0 if values[t] <= -shift else 0.0
                    votes[k * table + second * count + t] += won
            pair += 1


def vote(decisions, doubts, Index n_classes, winners, doubtful):
    cdef Call call = Call(NULL, 0)
    cdef Index row, t, c, best, length = decisions.shape[0], count = decisions.shape[2]
    cdef Index n_pairs = blas_size(n_classes) * (n_classes - 1) // 2, table = n_classes * count
    cdef double* values = doubles(decisions, length * n_pairs * count)
    cdef double* sizes = doubles(doubts, length * n_pairs)
    cdef int64_t* chosen = <int64_t*> address(winners, b"lq", 8, length * count, True)
    cdef char* unsure = <char*> address(doubtful, b"?", 1, length * count, True)
    cdef double* votes = take_doubles(&call, 3 * table)
    cdef double sure
    cdef bint contested
    with nogil:
        for row in range(length):
            count_votes(values + row * n_pairs * count, sizes + row * n_pairs, n_classes, count,
                        votes)
            for t in range(count):
                best = 0
                contested = False
                for c in range(n_classes):
                    if votes[c * count + t] > votes[best * count + t]:
                        best = c
                sure = votes[table + best * count + t]
                for c in range(n_classes):  # a tie goes to the lower class
                    if c != best:
                        contested |= votes[2 * table + c * count + t] + (c < best) > sure
                chosen[row * count + t] = best
                unsure[row * count + t] = contested
    release(&call, NULL)
