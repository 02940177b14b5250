# Counting concordant pairs in n log n, with a Fenwick tree over the ranks of the risks.

cdef inline double weight_below(const double* tree, Index rank) noexcept nogil:
    cdef double total = 0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total


def count_concordant(ranks, lows, highs, n_outliving, weights, totals):
    """For each row of `weights`, sum the weights of the concordant pairs into `totals`.

    The samples come last to leave first. Sample i is compared with the first `n_outliving[i]`.
    Those with a rank below `lows[i]` are concordant, and the others below `highs[i]` count half.
    """
    cdef Call call = Call(NULL, 0)
    cdef Index n = len(ranks), n_sets = len(totals), number, i, place, n_entered
    cdef int64_t* rank = indices(ranks, n, 0, n)
    cdef int64_t* low = indices(lows, n, 0, n + 1)
    cdef int64_t* high = indices(highs, n, 0, n + 1)
    cdef int64_t* reach = indices(n_outliving, n, 0, n + 1)
    cdef double* weight = doubles(weights, n_sets * n)
    cdef double* total = doubles(totals, n_sets, True)
    cdef double* tree
    try:
        with nogil:
            tree = take_doubles(&call, n + 1)
            for number in range(n_sets):
                memset(tree, 0, 8 * (n + 1))
                total[number] = 0
                n_entered = 0
                for i in range(n):
                    while n_entered < reach[i]:
                        place = rank[n_entered] + 1
                        while place <= n:
                            tree[place] += weight[n_entered]
                            place += place & -place
                        n_entered += 1
                    if reach[i] and weight[i]:
                        total[number] += weight[i] / 2 * (
                            weight_below(tree, low[i]) + weight_below(tree, high[i])
                        )
                weight += n
                spend(&call, 50 * n)
    finally:
        release(&call, NULL)
