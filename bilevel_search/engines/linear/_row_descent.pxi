# Block coordinate descent on a quadratic, with a norm on each row of the coefficients.

def descend_rows(hessian, gradient, l1, coefs, double tol, Index max_sweeps):
    """Minimise ½ tr(DᵀHD) + tr(GᵀD) + Σ l1[j] ‖(coefs + D)[j]‖ over the change D.

    It moves `coefs`, and keeps `gradient` that of the quadratic there. Both have the shape
    targets × features. Returns whether a sweep gained less than `tol` on every row.
    """
    cdef Call call = Call(NULL, 0)
    cdef Index n_targets = len(coefs), size = len(l1), j, k
    cdef double* matrix = doubles(hessian, size * size)
    cdef double* slopes = doubles(gradient, n_targets * size, True)
    cdef double* weights = doubles(l1, size)
    cdef double* w = doubles(coefs, n_targets * size, True)
    cdef double curvature, pull, norm, shrink, change, gain = INFINITY
    with nogil:
        for _ in range(max_sweeps):
            gain = 0
            for j in range(size):
                curvature = matrix[j * size + j]
                if not curvature > 0:
                    continue
                norm = 0
                for k in range(n_targets):
                    pull = curvature * w[k * size + j] - slopes[k * size + j]
                    norm += pull * pull
                norm = sqrt(norm)
                shrink = (1 - weights[j] / norm) / curvature if norm > weights[j] else 0
                for k in range(n_targets):
                    pull = curvature * w[k * size + j] - slopes[k * size + j]
                    change = shrink * pull - w[k * size + j]
                    if change != 0:
                        w[k * size + j] = shrink * pull
                        add_scaled(slopes + k * size, change, matrix + j * size, size)
                        gain = max(gain, curvature * change * change)
            if gain <= tol:
                break
            spend(&call, n_targets * size * size)
    return gain <= tol
