"""The mean validation and test errors that Gao, Ye, Yin, Zeng and Zhang print, over 100 trials."""

_METHODS = ["iP-DwCA-E", "iP-DwCA", "VF-iDCA-E", "VF-iDCA", "Grid", "Random", "TPE"]
_ERRORS = {
    "Elastic net, p = 50": (
        [4.6, 4.6, 4.5, 4.5, 4.5, 4.5, 4.5],
        [4.5, 4.5, 4.5, 4.5, 4.5, 4.5, 4.5],
    ),
    "Elastic net, p = 100": (
        [4.3, 4.3, 4.4, 4.3, 4.2, 4.2, 4.2],
        [4.4, 4.4, 4.6, 4.4, 4.3, 4.4, 4.3],
    ),
    "Sparse group lasso, p = 90": (
        [106.1, 106.0, 93.1, 91.5, 106.1, 103.1, 100.6],
        [109.2, 109.1, 104.0, 103.1, 109.1, 107.5, 106.2],
    ),
    "Sparse group lasso, p = 150": (
        [107.5, 107.5, 93.1, 91.6, 107.4, 106.0, 103.4],
        [109.1, 109.1, 104.7, 102.7, 108.9, 109.2, 107.8],
    ),
    "SVM": (
        [0.29, 0.21, None, None, 0.31, 0.30, 0.30],
        [0.15, 0.14, None, None, 0.14, 0.14, 0.14],
    ),
}
PRINTED = {
    (table, method): (validation, test)
    for table, columns in _ERRORS.items()
    for method, validation, test in zip(_METHODS, *columns)
    if validation is not None
}
