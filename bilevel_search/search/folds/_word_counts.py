"""Counting each document's words once, for all the splits on which a vectoriser is fitted.

Only the count is shared. It depends on the one document alone, so nothing leaks, and each
vectoriser still picks its vocabulary and its weights from its own training rows.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, repeat
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from ...utils._sklearn import HAS_KNOWN_ATTRIBUTES, WORD_COUNTER, in_configured_format
from ...utils._typing import Array, Estimator, Matrix

# With these at their defaults, the words of a document depend on nothing but the other settings.
_PLAIN = {"input": "content", "preprocessor": None, "tokenizer": None, "vocabulary": None}
_ANALYSIS = (
    "analyzer decode_error encoding lowercase ngram_range stop_words strip_accents token_pattern"
)


def _is_plain(step: object) -> bool:
    text = sys.modules.get("sklearn.feature_extraction.text")
    if text is None or type(step) not in (text.CountVectorizer, text.TfidfVectorizer):
        return False
    settings = vars(step)
    is_usual = all(isinstance(settings[n], str | None) and settings[n] == _PLAIN[n] for n in _PLAIN)
    return is_usual and not any(map(callable, (settings["analyzer"], settings["strip_accents"])))


def _vectorisers_in(step: Estimator) -> list[Estimator]:
    """Find the plain vectorisers, but only where no copy of one can be kept out of sight."""
    parts: list[tuple[Any, ...]] = []
    if type(step) is Pipeline and step.memory is None:
        parts = step.steps
    elif type(step) is FeatureUnion:
        parts = step.transformer_list
    elif type(step) is ColumnTransformer:
        parts = [*step.transformers, *getattr(step, "transformers_", [])]
    found = [vectoriser for part in parts for vectoriser in _vectorisers_in(part[1])]
    return [step] if _is_plain(step) else found


class _Corpus:
    """The documents that one kind of analysis has met."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = defaultdict(count().__next__)  # of the words
        self.counts: dict[str, Array] = {}  # a row of the words' numbers, and one of counts

    def counts_of(self, document: str, analyse: Callable[[str], list[str]]) -> Array:
        """Count a document's words, in the order in which they first occur."""
        if document not in self.counts:
            words = Counter(analyse(document))
            rows = list(map(self.numbers.__getitem__, words)), list(words.values())
            self.counts[document] = np.array(rows, np.int32)
        return self.counts[document]


class WordCounts:
    """It keeps the counts of the latest kind of analysis for each of a pipeline's vectorisers."""

    def __init__(self) -> None:
        self._corpora: dict[str, _Corpus] = {}
        self._n_kept = 1

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return WordCounts, ()

    @contextmanager
    def shared_with(self, estimator: Estimator) -> Iterator[None]:
        """Count for the estimator's plain vectorisers, and for their clones, within the block."""
        vectorisers = _vectorisers_in(estimator) if HAS_KNOWN_ATTRIBUTES else []
        self._n_kept = len(vectorisers)
        for vectoriser in vectorisers:
            self._attach(vectoriser)
        try:
            yield
        finally:
            for vectoriser in vectorisers + _vectorisers_in(estimator):
                vectoriser.__dict__.pop(WORD_COUNTER, None)
                vectoriser.__dict__.pop("__sklearn_clone__", None)

    def _attach(self, vectoriser: Estimator) -> Estimator:
        setattr(vectoriser, WORD_COUNTER, partial(self._count, vectoriser))
        vectoriser.__sklearn_clone__ = partial(self._clone, vectoriser)
        return vectoriser

    def _clone(self, vectoriser: Estimator) -> Estimator:
        return self._attach(type(vectoriser).__sklearn_clone__(vectoriser))

    def _count(
        self, vectoriser: Estimator, documents: Iterable[Any], fixed_vocab: bool
    ) -> tuple[dict[str, int], Matrix]:
        """Return the vocabulary and the counts, just as the vectoriser's own method would."""
        key = repr([getattr(vectoriser, name) for name in _ANALYSIS.split()])
        corpus = self._corpora.pop(key, None) or _Corpus()
        self._corpora = dict([*self._corpora.items(), (key, corpus)][-self._n_kept :])
        documents = list(documents)
        analyse = vectoriser.build_analyzer()
        is_text = all(isinstance(document, str) for document in documents)
        rows = [corpus.counts_of(document, analyse) for document in documents if is_text]
        starts = np.cumsum([0, *(row.shape[1] for row in rows)])
        if not 0 < starts[-1] < 2**31:
            return getattr(type(vectoriser), WORD_COUNTER)(vectoriser, documents, fixed_vocab)
        numbers, counts = np.concatenate(rows, axis=1)
        words = np.array(list(corpus.numbers), object)
        firsts = np.full(len(words), len(numbers))
        np.minimum.at(firsts, numbers, np.arange(len(numbers)))
        seen = numbers[np.sort(firsts[firsts < len(numbers)])]  # in the order of first occurrence
        vocabulary = vectoriser.vocabulary_ if fixed_vocab else dict(zip(words[seen], count()))
        columns = np.empty(len(words), np.int32)
        columns[seen] = list(map(vocabulary.get, words[seen], repeat(-1)))
        columns = columns[numbers]
        entries = counts * (columns >= 0), np.maximum(columns, 0), starts.astype(np.int32)
        X = sparse.csr_array(entries, (len(rows), len(vocabulary)))
        X.eliminate_zeros()
        X = X.tocsc().tocsr().astype(vectoriser.dtype)  # which sorts each row, in linear time
        return vocabulary, in_configured_format(X)
