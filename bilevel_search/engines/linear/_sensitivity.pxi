# How the solution under a smooth loss and a ridge moves when other rows get a little weight.

def drift(loss, ridges, raw, weights, factor, account, step):
    cdef Call call = Call(NULL, 0)
    cdef Classifier classifier
    cdef Quadratic* model = &classifier.model
    cdef Penalty penalty
    cdef Preconditioner given
    cdef WorkingSet every
    cdef Report report
    cdef double* own_weights
    cdef double* found
    cdef double* scratch
    cdef Index j, size, length
    try:
        read_classifier(&call, &classifier, loss)
        size = model.size
        length = model.depth * model.columns.length
        classifier.decisions = doubles(raw, length)
        classifier.limits_steps = False
        penalty.ridge = doubles(ridges, size)
        read_preconditioner(&given, factor, account, model)
        found = doubles(step, size, True)
        own_weights, model.row_weights = model.row_weights, doubles(weights, model.columns.length)
        scratch = take_doubles(&call, size + length)
        every.features = take_indices(&call, size)
        with nogil:
            for j in range(size):
                every.features[j] = j
            evaluate(&classifier, classifier.decisions)
            project_on_lines(&model.columns, classifier.slopes, model.depth, model.linear)
            model.row_weights = own_weights
            evaluate(&classifier, classifier.decisions)
            invert_diagonal(&call, model, &penalty, &every, scratch)
            report.work = 0
            # With no objective to compare its gain with, the step is solved most exactly.
            newton_step(&call, &classifier, &penalty, &every, &given, scratch, model.linear,
                        INFINITY, 0, found, scratch + size, &report)
    finally:
        release(&call, NULL)
