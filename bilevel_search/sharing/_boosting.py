"""Boosting: the first rounds of the longest run are every shorter run."""

import copy
import sys
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from time import perf_counter

from sklearn.base import clone
from sklearn.ensemble import (
    AdaBoostClassifier,
    AdaBoostRegressor,
    GradientBoostingClassifier,
    GradientBoostingRegressor,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)

from ..utils._exceptions import NotModelled
from ..utils._typing import Estimator, UserData
from ..utils._user_code import has_own_code
from ._sharer import (
    Allowed,
    Answer,
    Responses,
    Sharer,
    Training,
    answer_of,
    any_value,
    one_of,
    require_allowed,
    require_plain,
    require_same,
    seeded,
)

_CHECKED_ROUNDS = 2
_STOPS_EARLY_ABOVE = 10_000  # rows, under HistGradientBoosting's early_stopping="auto"


class _Boosting(Sharer):
    how = "rounds of the longest boosting run"
    rounds = "n_estimators"
    allowed: Allowed  # under these, the first rounds do not depend on how many follow

    @abstractmethod
    def _answers(
        self, fitted: Estimator, X: UserData, methods: list[str], counts: list[int]
    ) -> Iterator[Answer]:
        """Yield an answer after each of these rising numbers of rounds."""

    def _prepared(self, model: Estimator, train: Training) -> Estimator:
        return seeded(model)

    def _check_run(self, fitted: Estimator) -> None:
        """Raise NotModelled if a finished run turns out not to hold the shorter ones."""

    def shared(self, model: Estimator) -> Sequence[str]:
        require_allowed(model, self.allowed)
        count = getattr(model, self.rounds)
        if not (hasattr(count, "__index__") and count > 0):
            raise NotModelled(f"{self.rounds} is {count!r}")
        return [self.rounds]

    def respond(
        self, models: list[Estimator], train: Training, Xs: list[UserData], methods: list[str]
    ) -> Iterator[Responses]:
        require_plain(train)
        X, y, params = train
        first = self._prepared(models[0], train)
        wanted = [int(getattr(model, self.rounds)) for model in models]
        n_checked = min(_CHECKED_ROUNDS, *wanted)
        counts = sorted({n_checked, *wanted})
        began = perf_counter()
        longest = clone(first).set_params(**{self.rounds: counts[-1]}).fit(X, y, **params)
        seconds_per_round = (perf_counter() - began) / counts[-1]
        self._check_run(longest)
        short = clone(first).set_params(**{self.rounds: n_checked}).fit(X, y, **params)
        classes = getattr(longest, "classes_", None)
        stages = zip(*(self._answers(longest, X_scored, methods, counts) for X_scored in Xs))
        seconds = 0.0
        for count in counts:
            began = perf_counter()
            answers = list(next(stages))
            # More rounds never predict sooner, though a staged prediction takes only the new ones.
            seconds = max(seconds, (perf_counter() - began) / len(Xs))
            if count == n_checked:
                require_same(answers[0], answer_of(short, Xs[0], methods))
            for number, rounds in enumerate(wanted):
                if rounds == count:
                    yield Responses(number, classes, answers, count * seconds_per_round, seconds)


class ListedTrees(_Boosting):
    """GradientBoosting and AdaBoost, which predict from as many trees as their list holds."""

    allowed = any_value(
        "n_estimators loss learning_rate subsample criterion min_samples_split min_samples_leaf "
        "min_weight_fraction_leaf max_depth min_impurity_decrease random_state max_features "
        "max_leaf_nodes validation_fraction tol ccp_alpha alpha"
    ) | dict.fromkeys(["estimator", "init"], lambda inner: not has_own_code(inner))

    def accepts(self, model: Estimator) -> bool:
        kinds = GradientBoostingClassifier, GradientBoostingRegressor
        return type(model) in (*kinds, AdaBoostClassifier, AdaBoostRegressor)

    def _answers(
        self, fitted: Estimator, X: UserData, methods: list[str], counts: list[int]
    ) -> Iterator[Answer]:
        for count in counts:
            short = copy.copy(fitted)
            short.estimators_ = fitted.estimators_[:count]
            short.n_estimators = count
            if hasattr(fitted, "estimator_weights_"):
                short.estimator_weights_ = fitted.estimator_weights_[:count]
            yield answer_of(short, X, methods)


class Histograms(_Boosting):
    """HistGradientBoosting, unless it stops early."""

    rounds = "max_iter"
    allowed = any_value(
        "max_iter loss quantile learning_rate max_leaf_nodes max_depth min_samples_leaf "
        "l2_regularization max_features max_bins categorical_features monotonic_cst scoring "
        "interaction_cst validation_fraction n_iter_no_change tol random_state class_weight"
    ) | {"early_stopping": one_of(False, "auto")}

    def accepts(self, model: Estimator) -> bool:
        return type(model) in (HistGradientBoostingClassifier, HistGradientBoostingRegressor)

    def _prepared(self, model: Estimator, train: Training) -> Estimator:
        if model.early_stopping == "auto" and len(train[1]) > _STOPS_EARLY_ABOVE:
            raise NotModelled("early_stopping='auto' stops early on this many rows")
        return seeded(model)

    def _answers(
        self, fitted: Estimator, X: UserData, methods: list[str], counts: list[int]
    ) -> Iterator[Answer]:
        stages = zip(*(getattr(fitted, f"staged_{method}")(X) for method in methods))
        for count, responses in enumerate(stages, 1):
            if count in counts:
                yield {method: values.copy() for method, values in zip(methods, responses)}


class _Foreign(_Boosting):
    """Another library's. It is looked up among the modules that the user has imported."""

    library: str
    classes: tuple[str, ...]

    def accepts(self, model: Estimator) -> bool:
        module = sys.modules.get(self.library)
        return any(type(model) is getattr(module, name, None) for name in self.classes)

    def draws(self, model: Estimator) -> bool:
        return False  # without a seed, these libraries use a fixed one

    def _prepared(self, model: Estimator, train: Training) -> Estimator:
        return model


def _is_fixed_seed(seed: object) -> bool:
    return seed is None or hasattr(seed, "__index__")


class XGBoost(_Foreign):
    """XGBoost's plain trees."""

    library = "xgboost"
    classes = "XGBClassifier", "XGBRegressor"
    allowed = any_value(
        "n_estimators objective base_score colsample_bylevel colsample_bynode device eta "
        "colsample_bytree enable_categorical eval_metric feature_types feature_weights gamma "
        "grow_policy importance_type interaction_constraints learning_rate max_bin max_depth "
        "max_cat_threshold max_cat_to_onehot max_delta_step max_leaves min_child_weight missing "
        "monotone_constraints multi_strategy n_jobs nthread num_class num_parallel_tree seed "
        "reg_alpha reg_lambda alpha lambda sampling_method scale_pos_weight subsample "
        "tree_method validate_parameters verbosity use_label_encoder"
    ) | {"booster": one_of("gbtree"), "random_state": _is_fixed_seed}

    def _answers(
        self, fitted: Estimator, X: UserData, methods: list[str], counts: list[int]
    ) -> Iterator[Answer]:
        return (answer_of(fitted, X, methods, iteration_range=(0, count)) for count in counts)


class LightGBM(_Foreign):
    """LightGBM's plain trees."""

    library = "lightgbm"
    classes = "LGBMClassifier", "LGBMRegressor"
    allowed = any_value(
        "n_estimators class_weight colsample_bytree importance_type learning_rate "
        "max_depth min_child_samples min_child_weight min_split_gain n_jobs num_leaves objective "
        "random_state reg_alpha reg_lambda subsample subsample_for_bin subsample_freq verbose "
        "verbosity metric max_bin feature_fraction bagging_fraction bagging_freq lambda_l1 "
        "lambda_l2 min_data_in_leaf is_unbalance scale_pos_weight force_col_wise force_row_wise "
        "deterministic extra_trees num_threads seed"
    ) | {"boosting_type": one_of("gbdt")}

    def _check_run(self, fitted: Estimator) -> None:
        """Raise NotModelled if the trees do not count the rounds.

        A round that finds no split adds no tree. Only without chance do all later ones too.
        """
        params = fitted.get_params()
        shares = ("colsample_bytree", "subsample", "feature_fraction", "bagging_fraction")
        is_random = params.get("extra_trees") or any(params.get(n) not in (None, 1) for n in shares)
        if is_random and fitted.booster_.current_iteration() < fitted.n_estimators:
            raise NotModelled("some rounds found no split, so the trees do not count the rounds")

    def _answers(
        self, fitted: Estimator, X: UserData, methods: list[str], counts: list[int]
    ) -> Iterator[Answer]:
        return (answer_of(fitted, X, methods, num_iteration=count) for count in counts)
