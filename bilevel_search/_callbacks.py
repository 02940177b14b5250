"""Telling scikit-learn's fit callbacks (from 1.9 on) what its own searches would tell them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from . import _sklearn
from ._typing import Array, Estimator, Params

_HOOKS = ("on_fit_task_begin", "on_fit_task_end")


class Callbacks:
    """Make it before routing the metadata, which from 1.10 on asks for the root context."""

    def __init__(self, search: Estimator) -> None:
        self._search, self._root = search, _sklearn.root_callback_context(search)
        self._stage: Any = None
        self.are_listening = False

    def begin(self, X: Any, y: Any, params: Params, routed: Any) -> None:
        self._X, self._y = X, y
        self._routed = routed.get("callback") if _sklearn.ROUTES_TO_CALLBACKS else None
        self._params = params
        self._tell(self._root, _HOOKS[0])

    def _tell(self, context: Any, hook: str, rows: Array | None = None, params: Any = None) -> None:
        if context is None:
            return
        X, y = self._X, self._y
        weights = (self._params if params is None else params).get("sample_weight")
        metadata = None if weights is None else {"sample_weight": weights}
        if _sklearn.ROUTES_TO_CALLBACKS:
            metadata = (self._routed or {}).get(hook, {})
        if rows is not None:
            metadata = metadata and _sklearn.take_params(X, metadata, rows)
            X, y = _sklearn.take_rows(self._search.estimator, X, y, rows)
        getattr(context, f"call_{hook}")(estimator=self._search, X=X, y=y, metadata=metadata)

    @contextmanager
    def searching(self, n_fits: int | None) -> Iterator[None]:
        self.are_listening = _sklearn.has_callbacks(self._search)
        if self.are_listening:
            self._stage = self._root.subcontext(
                task_name="search", max_subtasks=n_fits, sequential_subtasks=False
            )
            self._stage.call_on_fit_task_begin(estimator=self._search)
        yield
        if self.are_listening:
            self._stage.call_on_fit_task_end(estimator=self._search)
            self.are_listening = False

    def for_fit(self, number: int) -> Params:
        """Arguments that make scikit-learn report the real fit `number` of the grid."""
        if not self.are_listening:
            return {}
        context = self._stage.subcontext(task_name="candidate-split-evaluation", task_id=number)
        routed = {"callback_params": self._routed} if _sklearn.ROUTES_TO_CALLBACKS else {}
        return {"caller": self._search, "callback_ctx": context, **routed}

    def fit_done(self, number: int, train: Array, fit_params: Params) -> None:
        context = self.for_fit(number).get("callback_ctx")
        for hook in _HOOKS:
            self._tell(context, hook, train, fit_params)

    @contextmanager
    def refitting(self) -> Iterator[Callable[[Estimator], AbstractContextManager[Any]]]:
        """Yields what passes the callbacks on to the estimator that is fitted."""
        if self._root is None:
            yield nullcontext
            return
        context = self._root.subcontext(task_name="refit-with-best-params")
        told: list[bool] = []

        @contextmanager
        def propagating(estimator: Estimator) -> Iterator[None]:
            with context.propagate_callback_context(estimator):
                if not told:  # only now: propagation merges this task with the estimator's own
                    told.append(True)
                    self._tell(context, _HOOKS[0])
                yield

        yield propagating
        self._tell(context, _HOOKS[1])

    def finish(self) -> None:
        self._tell(self._root, _HOOKS[1])
