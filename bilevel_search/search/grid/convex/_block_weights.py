"""A subgrid whose `Elementwise` tunes the weights of blocks of columns."""

from dataclasses import replace

import numpy as np

from ....models._blocks import BlockFamily
from ....models._family import Family
from ....models._folds import Blocks, Fold
from ....utils._sklearn import take_entries
from ....utils._typing import Array
from ...folds._blocks import (
    block_holder,
    block_outputs,
    block_spans,
    is_of_blocks,
    set_block_weights,
)
from ._evaluator import Evaluator
from ._subgrids import Subgrid
from ._wrappers import WrappedFamily, members_of


def _spans(evaluator: Evaluator, fold: Fold, name: str, member: int) -> dict[str, slice]:
    X = evaluator.fold_scorer.data.X
    return block_spans(fold.steps, name, lambda: take_entries(X, fold.test.ids[:2]), member)


def _take_weights(evaluator: Evaluator, name: str, blocks: list[str]) -> bool:
    """Tell whether the step can multiply these blocks. A categorical column refuses that."""
    fold = evaluator.family.folds[0]
    rows = take_entries(evaluator.fold_scorer.data.X, fold.test.ids[:2])
    given = block_holder(evaluator.subgrid.estimator, name).transformer_weights
    try:
        set_block_weights(fold.steps, name, dict.fromkeys(blocks, 1.0))
        block_outputs(fold.steps, name, rows)
    except TypeError:
        return False
    finally:
        set_block_weights(fold.steps, name, given)
    return True


def name_the_blocks(evaluator: Evaluator) -> None:
    """List in the subgrid the blocks that have columns on some fold, and can take a weight."""
    subgrid = evaluator.subgrid
    for name in filter(is_of_blocks, subgrid.vectors):
        spans = (_spans(evaluator, fold, name, 0) for fold in evaluator.family.folds)
        blocks = dict.fromkeys(block for fold_spans in spans for block in fold_spans)
        subgrid.block_names[name] = list(blocks)
        if not _take_weights(evaluator, name, list(blocks)):
            subgrid.block_names[name] = [b for b in blocks if _take_weights(evaluator, name, [b])]


def base_weights(subgrid: Subgrid, name: str) -> Array:
    """Return the weights that the user has set, with which the steps were fitted."""
    given = block_holder(subgrid.estimator, name).transformer_weights or {}
    weights = [given.get(block) for block in subgrid.block_names[name]]
    base = np.array([1.0 if weight is None else weight for weight in weights], float)
    if not ((base >= 0) & (base < np.inf)).all():
        raise ValueError(f"Elementwise needs {name!r} to be finite and not negative, got {given}.")
    return base


def with_block_family(evaluator: Evaluator) -> Evaluator:
    """Return an evaluator whose family also moves the weights of the blocks."""
    subgrid = evaluator.subgrid
    families: list[Family] = []
    for number, member in enumerate(members_of(evaluator.family)):
        folds = []
        for fold in member.folds:
            blocks = {}
            for name, block_names in subgrid.block_names.items():
                spans = _spans(evaluator, fold, name, number)
                columns = [spans.get(block, slice(0, 0)) for block in block_names]
                blocks[name] = Blocks(columns, base_weights(subgrid, name))
            folds.append(replace(fold, blocks=blocks))
        families.append(BlockFamily(member, folds))
    is_wrapped = isinstance(evaluator.family, WrappedFamily)
    return evaluator.with_family(WrappedFamily(families) if is_wrapped else families[0])
