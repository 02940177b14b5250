"""From candidates to evaluators: sort them, fit their steps, and hand the folds to a family."""

from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterator, Sequence
from itertools import islice

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite

from ....models._family import Family, Options
from ....models._folds import Fold
from ....models._registry import families_of
from ....utils._exceptions import NotModelled
from ....utils._memory import require_memory
from ....utils._randomness import SET_A_SEED
from ....utils._silence import silenced
from ....utils._sklearn import count_rows, is_on_a_device
from ...folds._blocks import is_of_blocks
from ...folds._cache import bytes_of
from ...folds._structure import structure_of
from .._final_fits import real_fit
from .._results import Declined, Fit, Request
from ._direct_folds import direct_folds, needs_no_fitted_step, reads_only_products
from ._evaluator import Evaluator
from ._fold_scorer import Example, FoldScorer
from ._fold_vectors import UnmatchedColumns, with_own_vectors
from ._model_folds import Split, shared_folds, transformed_folds
from ._subgrids import Planner, Subgrid
from ._toy_fits import ToyFits
from ._wrappers import WrappedFamily


def may_be_modelled(request: Request) -> bool:
    """Tell whether the model is one of ours, or a candidate may put one in its place."""
    prefix, model = structure_of(request.estimator)[:2]
    if families_of(model):
        return True
    names = {str(name) for params in request.candidates for name in params}
    return any(prefix.startswith(f"{name}__") or name.endswith("steps") for name in names)


def evaluators(
    request: Request, done: Container[Fit], n_threads: int
) -> Iterator[Evaluator | Declined]:
    """Yield one for each subgrid with a fit that is not `done`. It holds data, so drop it soon."""
    data = request.data
    settings = request.settings
    if is_on_a_device(data.X, data.y):
        reason = "array API dispatch is on, and the data is not numpy's"
        yield Declined(request.waiting(), reason)
        return
    if np.ma.is_masked(data.X) or np.ma.is_masked(data.y):
        yield Declined(request.waiting(), "X or y has masked entries", "Drop or fill them")
        return
    planner = Planner(request)
    planner.plan(request.grids)
    if planner.broken_assumption and not (planner.subgrids or planner.left):
        request.answer.fail(planner.broken_assumption)
    yield from (Declined(request.fits_of(left), reason) for left, reason in planner.left)
    if planner.subgrids and np.asarray(data.y).dtype.kind == "f":
        try:
            assert_all_finite(np.asarray(data.y), input_name="y")
        except ValueError as error:
            request.answer.fail(error)  # no step of a pipeline can mend y
    alike: dict[Hashable, list[Subgrid]] = defaultdict(list)
    for subgrid in planner.subgrids:
        if not done or any(fit not in done for fit in request.fits_of(subgrid.candidates)):
            is_pairwise = getattr(subgrid.model, "kernel", None) == "precomputed"
            reader = subgrid.family.read_target.__qualname__
            is_direct = needs_no_fitted_step(request, subgrid)
            form = is_pairwise, is_direct, is_direct and reads_only_products(request, subgrid)
            alike[subgrid.setting(request.estimator).key, reader, form].append(subgrid)
    options = Options(
        settings,
        n_threads,
        relative_loss=request.scoring.ranks_by_r2,
        rows_alike=request.scoring.weighs_rows_alike,
        as_estimator=request.answer.is_estimators_own,
        deadline=request.deadline,
        follows_global_seed=request.follows_global_seed,
    )
    for subgrids, splits in _with_splits(request, list(alike.values())):
        for subgrid in subgrids:
            request.deadline.check()
            yield from _evaluator(request, subgrid, splits, options)


def first_evaluator(request: Request, done: Container[Fit] = ()) -> Evaluator | None:
    """Prepare the first subgrid that a family takes, of those with a fit that is not `done`."""
    answers = evaluators(request, done, 1)
    return next((answer for answer in answers if isinstance(answer, Evaluator)), None)


def _with_splits(
    request: Request, groups: list[list[Subgrid]]
) -> Iterator[tuple[list[Subgrid], dict[int, Split]]]:
    """Yield each group of subgrids, with the folds of each split."""
    data = request.data
    numbers = request.splits
    is_twin = request.answer.is_estimators_own
    transformed = []
    for group in groups:
        first = group[0]
        if needs_no_fitted_step(request, first):
            direct = direct_folds(request, first)
            if direct is not None:
                yield group, dict(zip(numbers, direct))
                continue
        structure = structure_of(first.estimator)
        if structure.wrapper is not None or structure.transforms:
            transformed.append(group)
            continue
        splits: Sequence[Split]
        try:
            chosen = data._replace(splits=[data.splits[number] for number in numbers])
            splits = shared_folds(
                first.estimator, first.family, chosen, request.folds.with_train, is_twin
            )
        except (NotModelled, ValueError, TypeError) as error:
            if not (first.prefix or isinstance(error, NotModelled)):
                request.answer.fail(error)  # nothing could mend the data, so every fit would fail
            splits = [error.with_traceback(None)] * len(numbers)
        yield group, dict(zip(numbers, splits))
    # Groups that begin with the same steps follow each other, while those are in the cache.
    transformed.sort(key=lambda group: repr(group[0].setting(request.estimator).step_keys))
    settings = [group[0].setting(request.estimator) for group in transformed]
    wanted = [(k, split) for k in range(len(settings)) for split in numbers]
    waves = request.folds.in_waves(settings, wanted, request.n_jobs)
    made = (entry for wave in waves for entry in wave)
    for group in transformed:
        by_split: dict[int, list[Fold] | Exception] = {}
        for _, split, inputs in islice(made, len(numbers)):
            request.deadline.check()
            folds = transformed_folds(inputs, group[0].family, data, split, is_twin)
            if not by_split and isinstance(folds, list):
                size = sum({id(fold.X): bytes_of(fold.X) for fold in folds}.values())
                remedy = "Use fewer folds, or fewer output features."
                purpose = "Holding every fold's transformed rows"
                require_memory(size * (len(numbers) - 1), purpose, remedy)
            by_split[split] = folds
        yield group, by_split


def _usable(subgrid: Subgrid, splits: dict[int, Split]) -> dict[int, list[Fold]]:
    """Keep the splits with the usual number of models. One that lacks a class may have fewer."""
    errors = [split for split in splits.values() if isinstance(split, Exception)]
    for error in errors:
        if isinstance(error, NotModelled):
            raise NotModelled(str(error), error.remedy)
    made = {number: split for number, split in splits.items() if isinstance(split, list)}
    usual = Counter(map(len, made.values())).most_common(1)
    usable = {
        number: folds
        for number, folds in made.items()
        if len(folds) == usual[0][0] and all(map(subgrid.family.can_fit, folds))
    }
    if not usable:
        raise NotModelled(str(errors[0]) if errors else "no fold has enough rows or classes")
    return usable


def _ask_the_estimator(request: Request, subgrid: Subgrid, folds: list[Fold]) -> Iterator[Declined]:
    """Drop the variants that a toy fit rules out, and note what the others would draw."""
    has_one_column = np.shape(request.data.y)[1:] == (1,)
    is_column = has_one_column and structure_of(subgrid.estimator).wrapper is None
    toy_fits = ToyFits(subgrid.family, folds[0], is_column, request.follows_global_seed)
    kept = []
    for variant in subgrid.variants:
        toy = toy_fits.ask(variant.model)
        fits = request.fits_of(variant.candidates)
        if toy.is_refused:
            yield Declined(fits, "the estimator refuses a setting")
        elif toy.n_seeds is None and request.repeats_draws:
            yield Declined(fits, "its solver draws from numpy's global generator", SET_A_SEED)
        else:
            variant.n_seeds = (toy.n_seeds or 0) * len(folds)
            kept.append(variant)
    subgrid.variants = kept


def _evaluator(
    request: Request, subgrid: Subgrid, splits: dict[int, Split], options: Options
) -> Iterator[Evaluator | Declined]:
    try:
        usable = _usable(subgrid, splits)
        first_split, first_folds = next(iter(usable.items()))
        lacking = [fit for fit in request.fits_of(subgrid.candidates) if fit[1] not in usable]
        if lacking:
            yield Declined(lacking, "a split lacks a class, or its steps failed", is_modelled=True)
        yield from _ask_the_estimator(request, subgrid, first_folds)
        if not subgrid.variants:
            return
        scorer = FoldScorer(request.scoring, request.data, subgrid.estimator, first_folds[0])
        folds = list(usable.values())
        for name in subgrid.vectors:
            if not is_of_blocks(name):
                subgrid.whole = subgrid.whole or _whole_folds(request, subgrid)
                folds = with_own_vectors(subgrid, name, folds, subgrid.whole)
        family = _family(subgrid, folds, options._replace(reads=scorer.methods))
        if scorer.needs_example:
            scorer.example = _example(request, subgrid, first_split, family)
    except UnmatchedColumns:
        raise
    except (NotModelled, ValueError, TypeError) as error:
        yield Declined.because(request.fits_of(subgrid.candidates), error)
    else:
        yield Evaluator(subgrid, family, list(usable), scorer)


def _whole_folds(request: Request, subgrid: Subgrid) -> list[Fold]:
    """Fit the steps on all the rows, as the refit will."""
    every = np.arange(count_rows(request.data.X))
    whole = request.on_splits([(every, request.data.splits[0][1])])
    ((_, by_split),) = _with_splits(whole, [[subgrid]])
    return _usable(subgrid, by_split)[0]


def _family(subgrid: Subgrid, splits: list[list[Fold]], options: Options) -> Family:
    points = [point for variant in subgrid.variants for point in variant.points]
    moving = {name for name in points[0] if any(p[name] != points[0][name] for p in points)}
    is_wrapped = structure_of(subgrid.estimator).wrapper is not None
    if is_wrapped and not options.settings.accelerate:
        raise NotModelled("accelerate=False does not reach inside a meta-estimator")
    options = options._replace(moving=frozenset(moving))
    kind = subgrid.family
    if options.settings.backend == "cvxpy":
        from ....conic._backend import on_cvxpy  # cvxpy is slow to import

        kind = on_cvxpy(kind)  # type: ignore[arg-type]
    members = [kind(subgrid.model, folds, options) for folds in zip(*splits)]
    return WrappedFamily(members) if is_wrapped else members[0]


def _example(request: Request, subgrid: Subgrid, split: int, family: Family) -> Example:
    """Fit the candidate whose real fit should be the quickest."""
    variant = subgrid.variants[0]
    own_values = subgrid.family.own_values(subgrid.model)
    points = [own_values | point for point in variant.points]
    easiest = min(range(len(points)), key=lambda k: family.difficulty(points[k]))
    if family.safeguards(points[easiest]):
        raise NotModelled("the scorer needs a real fit as an example, and that might never end")
    with silenced(ConvergenceWarning):
        real = real_fit(request, variant.candidates[easiest], split, is_scored=False)
    if real is None:
        raise NotModelled("a real fit failed")
    _, fitted, fold = real
    return Example.of(fitted, fold.scored[0].X, request.scoring.read(subgrid.estimator))
