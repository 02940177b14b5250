"""From candidates to evaluators: sort them, fit their steps, and hand the folds to a family."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite

from ...._exceptions import NotModelled
from ...._memory import require_memory
from ...._sklearn import is_on_a_device
from ....models._family import Options
from ....models._folds import Fold
from ....models._registry import FAMILIES
from ....solver._settings import IPDwCA
from ...folds._steps import bytes_of
from ...folds._structure import structure_of
from .._final_fits import real_fit
from .._results import Declined, Fit, Outcome, Request
from ._evaluator import Evaluator
from ._fold_scorer import Example, FoldScorer
from ._model_folds import Split, shared_folds, transformed_folds
from ._refusals import Refusals
from ._subgrids import Planner, Subgrid
from ._wrappers import WrappedFamily


def may_be_modelled(request: Request) -> bool:
    """Whether the model is one of ours, or a candidate may put one in its place."""
    prefix, model = structure_of(request.estimator)[:2]
    if isinstance(model, tuple(family.estimator_type for family in FAMILIES)):
        return True
    names = {str(name) for params in request.candidates for name in params}
    return any(prefix.startswith(f"{name}__") or name.endswith("steps") for name in names)


def evaluators(
    request: Request, done: Mapping[Fit, Outcome], n_threads: int
) -> Iterator[Evaluator | Declined]:
    """One for each subgrid with a fit that is not `done`. It holds its data, so drop it soon."""
    data, settings = request.data, request.settings or IPDwCA()
    if is_on_a_device(data.X, data.y):
        reason = "array API dispatch is on, and the data is not numpy's"
        yield Declined(request.waiting({}), reason)
        return
    planner = Planner(request.estimator, request.scoring, settings)
    planner.plan(request.grids)
    yield from (Declined(request.fits_of(left), reason) for left, reason in planner.left)
    if planner.subgrids and request.settings and (y := np.asarray(data.y)).dtype.kind == "f":
        assert_all_finite(y, input_name="y")  # no step of a pipeline can mend y
    alike: dict[Hashable, list[Subgrid]] = defaultdict(list)
    for subgrid in planner.subgrids:
        if not done or any(fit not in done for fit in request.fits_of(subgrid.candidates)):
            is_pairwise = getattr(subgrid.model, "kernel", None) == "precomputed"
            reader = subgrid.family.read_target.__qualname__
            alike[subgrid.setting().key, reader, is_pairwise].append(subgrid)
    options = Options(
        settings,
        n_threads,
        relative_loss=request.scoring.ranks_by_r2,
        rows_alike=request.scoring.weighs_rows_alike,
        as_estimator=request.settings is None,
        backend=_backend(settings),
    )
    for subgrids, splits in _with_splits(request, list(alike.values())):
        for subgrid in subgrids:
            yield from _evaluator(request, subgrid, splits, options)


def _backend(settings: IPDwCA) -> Any:
    if settings.backend == "native":
        return None
    from ....conic._backend import CvxpyBackend  # cvxpy is slow to import

    return CvxpyBackend()


def _with_splits(
    request: Request, groups: list[list[Subgrid]]
) -> Iterator[tuple[list[Subgrid], list[Split]]]:
    data, transformed, n_splits = request.data, [], len(request.data.splits)
    for group in groups:
        first, parts = group[0], structure_of(group[0].estimator)
        if parts.wrapper is not None or parts.transforms:
            transformed.append(group)
            continue
        try:
            splits: Any = shared_folds(
                first.estimator, first.family, data, request.folds.with_train
            )
        except (NotModelled, ValueError, TypeError) as error:
            if request.settings and not (first.prefix or isinstance(error, NotModelled)):
                raise  # nothing could mend the data, so every fit would fail
            splits = [error.with_traceback(None)] * n_splits
        yield group, splits
    settings = [group[0].setting() for group in transformed]
    wanted = [(k, split) for k in range(len(settings)) for split in range(n_splits)]
    waves = request.folds.in_waves(settings, wanted, request.n_jobs)
    made = (each for wave in waves for each in wave)
    for group in transformed:
        splits = []
        for _, split, inputs in islice(made, n_splits):
            splits.append(transformed_folds(inputs, group[0].family, data, split))
            if split == 0 and isinstance(splits[0], list):
                size = sum({id(fold.X): bytes_of(fold.X) for fold in splits[0]}.values())
                remedy = "Use fewer folds, or fewer output features."
                require_memory(
                    size * (n_splits - 1), "Holding every fold's transformed rows", remedy
                )
        yield group, splits


def _usable(subgrid: Subgrid, splits: list[Split]) -> dict[int, list[Fold]]:
    """By split. They all have as many models; one that lacks a class may have fewer."""
    if reason := next((split for split in splits if isinstance(split, NotModelled)), None):
        raise NotModelled(str(reason))
    made = {number: split for number, split in enumerate(splits) if isinstance(split, list)}
    usual = Counter(map(len, made.values())).most_common(1)
    usable = {
        number: folds
        for number, folds in made.items()
        if len(folds) == usual[0][0] and all(map(subgrid.family.can_fit, folds))
    }
    if not usable:
        errors = (str(split) for split in splits if isinstance(split, Exception))
        raise NotModelled(next(errors, "no fold has enough rows or classes"))
    return usable


def _evaluator(
    request: Request, subgrid: Subgrid, splits: list[Split], options: Options
) -> Iterator[Evaluator | Declined]:
    try:
        usable = _usable(subgrid, splits)
        first = next(iter(usable.values()))[0]
        refusals, fits = Refusals(subgrid.family, first), request.fits_of(subgrid.candidates)
        if lacking := [fit for fit in fits if fit[1] not in usable]:
            yield Declined(lacking, "a split lacks a class, or its steps failed", is_modelled=True)
        for variant in [each for each in subgrid.variants if refusals.refuses(each.model)]:
            subgrid.variants = [each for each in subgrid.variants if each is not variant]
            yield Declined(request.fits_of(variant.candidates), "the estimator refuses a setting")
        if not subgrid.variants:
            return
        fold_scorer = FoldScorer(request.scoring, request.data, subgrid.estimator, first)
        family = _family(
            subgrid, list(usable.values()), options._replace(reads=fold_scorer.methods)
        )
        if fold_scorer.needs_example:
            fold_scorer.example = _example(request, subgrid, next(iter(usable)), family)
    except (NotModelled, ValueError, TypeError) as error:
        yield Declined(request.fits_of(subgrid.candidates), str(error))
    else:
        yield Evaluator(subgrid, family, list(usable), fold_scorer)


def _family(subgrid: Subgrid, splits: list[list[Fold]], options: Options) -> Any:
    points = [point for variant in subgrid.variants for point in variant.points]
    moving = {name for name in points[0] if any(p[name] != points[0][name] for p in points)}
    is_wrapped, kind = structure_of(subgrid.estimator).wrapper is not None, subgrid.family
    if is_wrapped and not options.settings.accelerate:
        raise NotModelled("accelerate=False does not reach inside a meta-estimator")
    options = options._replace(moving=frozenset(moving))
    members = [kind(subgrid.model, folds, options) for folds in zip(*splits)]
    return WrappedFamily(members) if is_wrapped else members[0]


def _example(request: Request, subgrid: Subgrid, split: int, family: Any) -> Example:
    """From the candidate whose real fit should be the quickest."""
    variant, own = subgrid.variants[0], subgrid.family.own_values(subgrid.model)
    points = [own | point for point in variant.points]
    easiest = min(range(len(points)), key=lambda k: family.difficulty(points[k]))
    if family.safeguards(points[easiest]):
        raise NotModelled("the scorer needs a real fit as an example, and that might never end")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = real_fit(request, variant.candidates[easiest], split, is_scored=False)
    if found is None:
        raise NotModelled("a real fit failed")
    return Example.of(found[1], found[2].scored[0].X, request.scoring.read(subgrid.estimator))
