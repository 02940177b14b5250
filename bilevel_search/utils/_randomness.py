"""numpy's global generator, which a search must leave as scikit-learn's would.

Once a program has seeded it, shared work runs with the generator set aside. Afterwards the fits
are gone through in scikit-learn's order: a shared one repeats the draws that its real fit would
have made, and any other is fitted for real.
"""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ._typing import Params

SEED_BOUND = 2**31 - 1  # scikit-learn's solvers each draw one seed below this
_MOST_COUNTED_DRAWS = 100
SET_A_SEED = "Give every step and model that takes one a random_state, such as random_state=0"


def is_seeded() -> bool:
    """Tell whether the program has seeded the global generator."""
    sequence = getattr(np.random.get_bit_generator(), "seed_seq", None)  # type: ignore[attr-defined]
    entropy = getattr(sequence, "entropy", None)
    # Unless it is given a seed, numpy takes 128 bits from the system.
    return not (isinstance(entropy, int) and entropy >= 2**64)


def get_state() -> Params:
    """Return the generator's state, in plain types."""
    return np.random.get_state(legacy=False)  # type: ignore[return-value]  # noqa: NPY002


def set_state(state: Params) -> None:
    """Put the generator back into a state."""
    np.random.set_state(state)  # type: ignore[arg-type]  # noqa: NPY002


def is_same_state(first: object, second: object) -> bool:
    """Compare two states, or two parts of them."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            is_same_state(first[name], second[name]) for name in first
        )
    if isinstance(first, np.ndarray):
        return np.array_equal(first, np.asarray(second))
    return first == second


def draw_seeds(count: int) -> None:
    """Draw as `count` calls of a solver would."""
    for _ in range(count):
        np.random.randint(SEED_BOUND)  # noqa: NPY002


def count_seeds(work: Callable[[], object]) -> int | None:
    """Count the seeds that `work` draws, and undo that. None if it draws anything else."""
    before = get_state()
    try:
        work()
        after = get_state()
        set_state(before)
        for count in range(_MOST_COUNTED_DRAWS):
            if is_same_state(get_state(), after):
                return count
            draw_seeds(1)
        return None
    finally:
        set_state(before)


@dataclass
class Watch:
    """Whether a block has drawn from numpy's or Python's global generator."""

    has_drawn: bool = False


@contextmanager
def draws_undone(is_active: bool = True) -> Iterator[Watch]:
    """Note any draws within the block, and undo them."""
    watch = Watch()
    if not is_active:
        yield watch
        return
    numpy_state = get_state()
    python_state = random.getstate()
    try:
        yield watch
    finally:
        if random.getstate() != python_state or not is_same_state(get_state(), numpy_state):
            watch.has_drawn = True
            set_state(numpy_state)
            random.setstate(python_state)
