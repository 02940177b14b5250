"""A pytest plugin that runs scikit-learn's own tests under `install`. No exemptions."""

import bilevel_search
from bilevel_search.search import _install

fitted, fit_search = [], _install.fit_search
_install.fit_search = lambda *given: (fitted.append(None), fit_search(*given))[1]
bilevel_search.install()


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"Our search was fitted {len(fitted)} times")
