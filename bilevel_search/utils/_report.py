"""How a search's fits were served: the record that it keeps, and `explain`, which shows it."""

import html
import sys
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from sklearn.utils.validation import check_is_fitted

from ._typing import Estimator, Params

_LONGEST_REASON = 300
_WIDTH = 88


class Report:
    """What it stores is made of built-in types, so that it opens without this package."""

    prints: ClassVar[bool] = False  # each search's, on standard error

    def __init__(self) -> None:
        self._served: dict[str, list[Any]] = {}
        self._reasons: dict[str, list[Any]] = {}
        self._step_seconds = 0.0

    def add(
        self,
        served: Mapping[str, tuple[int, float]],
        reasons: Iterable[tuple[str, int, str]],
        step_seconds: float = 0.0,
    ) -> None:
        """Add fits and seconds by how they were served, and reasons with their remedies."""
        self._step_seconds += step_seconds
        for how, (count, seconds) in served.items():
            earlier = self._served.get(how, (0, 0.0))
            self._served[how] = [earlier[0] + count, earlier[1] + seconds]
        for reason, count, remedy in reasons:
            text = textwrap.shorten(reason, _LONGEST_REASON, placeholder=" ...").rstrip(".")
            self._reasons.setdefault(text, [0, remedy])[0] += count

    def note(self, text: str, remedy: str = "") -> None:
        """Add a remark that is about no fit in particular."""
        self.add({}, [(text, 0, remedy)])

    def finish(self, title: str, seconds: float, refit: float | None = None) -> Params:
        """Return the record that a search stores. Print it too, if that is asked for."""
        record = {
            "served": self._served,
            "reasons": self._reasons,
            "seconds": seconds,
            "refit": refit,
            "steps": self._step_seconds,
        }
        if Report.prints:
            print(_explanation_of(title, record), file=sys.stderr)
        return record


class Explanation:
    """A table, and notes under it. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, title: str, rows: list[list[str]], notes: dict[str, list[str]]) -> None:
        self._title = title
        self._rows = rows
        self._notes = {heading: lines for heading, lines in notes.items() if lines}

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self._rows)]
        lines = [self._title]
        for first, *numbers in self._rows:
            parts = [first.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]
            lines.append("  " + "  ".join(parts))
        for heading, notes in self._notes.items():
            indents = {"initial_indent": "  - ", "subsequent_indent": "    "}
            lines += [f"{heading}:", *(textwrap.fill(note, _WIDTH, **indents) for note in notes)]  # type: ignore[arg-type]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = (f"<tr>{tagged('td' if k else 'th', row)}</tr>" for k, row in enumerate(self._rows))
        notes = (f"{tagged('p', [h])}<ul>{tagged('li', n)}</ul>" for h, n in self._notes.items())
        body = f"{tagged('b', [self._title])}<table>{''.join(rows)}</table>{''.join(notes)}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def explain(search: Estimator) -> Explanation:
    """Say how a fitted search's fits were served, where the time went, and what would help.

    Parameters
    ----------
    search : estimator
        Any fitted search of this package, or one of scikit-learn's that ran under `install`.

    Returns
    -------
    explanation
        Print it, or let a notebook show it. Its wording is for people, and may change.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from bilevel_search import GridSearchCV, explain
    >>> search = GridSearchCV(SVC(), {"C": [0.1, 1, 10]}).fit(*load_iris(return_X_y=True))
    >>> "warm-started paths" in str(explain(search))
    True
    """
    if not (hasattr(search, "estimator") and hasattr(search, "refit")):
        raise TypeError(f"explain takes a fitted search, got {type(search).__name__}.")
    check_is_fitted(search, "cv_results_")
    title = title_of(
        type(search).__name__, search.estimator, len(search.cv_results_["params"]), search.n_splits_
    )
    report = getattr(search, "_report", None)
    if report is None:
        reason = "scikit-learn itself ran this search, or a release that kept no record."
        return Explanation(title, [], {"No record": [reason]})
    return _explanation_of(title, report)


def title_of(name: str, estimator: Estimator, n_candidates: int, n_splits: int) -> str:
    """Write the first line of an explanation."""
    return f"{name} of {type(estimator).__name__}: {n_candidates} candidates, {n_splits} splits"


def _explanation_of(title: str, report: Params) -> Explanation:
    """Lay out what `Report.finish` has returned."""
    parts = [(how, str(count or ""), seconds) for how, (count, seconds) in report["served"].items()]
    if report.get("steps"):
        parts.insert(0, ("the pipeline's steps", "", report["steps"]))
    if report["refit"] is not None:
        parts.append(("the refit", "1", report["refit"]))
    total = report["seconds"]
    parts.append(("everything else", "", max(total - sum(part[2] for part in parts), 0.0)))
    rows = [[how, count, f"{time:.2f}", f"{time / total:.0%}"] for how, count, time in parts]
    reasons = report["reasons"].items()
    remedies = dict.fromkeys(f"{remedy}." for _, (_, remedy) in reasons if remedy)
    notes = {
        "Left to the estimator": [f"{n} fits: {reason}." for reason, (n, _) in reasons if n],
        "Also": [f"{reason[:1].upper()}{reason[1:]}." for reason, (n, _) in reasons if not n],
        "What would help": list(remedies),
    }
    return Explanation(f"{title}, {total:.2f} s", [["", "fits", "seconds", "share"], *rows], notes)
