"""Telling scikit-learn's fit callbacks (from 1.9 on) what its own searches would tell them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from . import _sklearn
from ._typing import Array, CallbackContext, Estimator, Params, UserData

_HOOKS = ("on_fit_task_begin", "on_fit_task_end")


class Callbacks:
    """Make it before routing the metadata, which from 1.10 on asks for the root context."""

    def __init__(self, search: Estimator) -> None:
        self._search = search
        self.root = _sklearn.root_callback_context(search)
        self._stage: CallbackContext = None
        self.are_listening = False

    def begin(self, X: UserData, y: UserData, params: Params, routed: Any) -> None:
        self._X = X
        self._y = y
        if _sklearn.ROUTES_TO_CALLBACKS:
            self._routed = routed.get("callback")
        else:
            self._routed = None
        self._params = params
        self._tell(self.root, _HOOKS[0])

    def _tell(
        self, context: CallbackContext, hook: str, rows: Array | None = None, params: Any = None
    ) -> None:
        if context is None:
            return
        X = self._X
        y = self._y
        weights = (self._params if params is None else params).get("sample_weight")
        metadata = None if weights is None else {"sample_weight": weights}
        if _sklearn.ROUTES_TO_CALLBACKS:
            metadata = (self._routed or {}).get(hook, {})
        if rows is not None:
            metadata = metadata and _sklearn.take_params(X, metadata, rows)
            X, y = _sklearn.take_rows(self._search.estimator, X, y, rows)
        getattr(context, f"call_{hook}")(estimator=self._search, X=X, y=y, metadata=metadata)

    @contextmanager
    def searching(self, n_fits: int | None) -> Iterator[Any]:
        """Yield the task of evaluating a grid."""
        if self.root is None:
            yield None
            return
        task = self.root.subcontext(
            task_name="search", max_subtasks=n_fits, sequential_subtasks=False
        )
        task.call_on_fit_task_begin(estimator=self._search)
        yield task
        task.call_on_fit_task_end(estimator=self._search)

    def evaluating(self, task: CallbackContext) -> None:
        """Report fits as parts of `task` from now on."""
        self._stage = task
        self.are_listening = task is not None and _sklearn.has_callbacks(self._search)

    def for_fit(self, number: int) -> Params:
        """Return the arguments that make scikit-learn report the real fit `number` of the grid."""
        if not self.are_listening:
            return {}
        context = self._stage.subcontext(task_name="candidate-split-evaluation", task_id=number)
        if _sklearn.ROUTES_TO_CALLBACKS:
            routed = {"callback_params": self._routed}
        else:
            routed = {}
        return {"caller": self._search, "callback_ctx": context, **routed}

    def fit_done(self, number: int, train: Array, fit_params: Params) -> None:
        context = self.for_fit(number).get("callback_ctx")
        for hook in _HOOKS:
            self._tell(context, hook, train, fit_params)

    @contextmanager
    def refitting(self, estimator: Estimator) -> Iterator[None]:
        """Pass the callbacks on to the estimator that is fitted."""
        if self.root is None:
            yield
            return
        context = self.root.subcontext(task_name="refit-with-best-params")
        with context.propagate_callback_context(estimator):
            self._tell(context, _HOOKS[0])  # only now: propagation merges it with the estimator's
            yield
        self._tell(context, _HOOKS[1])

    def finish(self) -> None:
        self._tell(self.root, _HOOKS[1])
