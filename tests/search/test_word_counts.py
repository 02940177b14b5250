import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union

import bilevel_search
from bilevel_search.search.folds._word_counts import WordCounts

OPTIONS = [
    {},
    {"ngram_range": (1, 2), "min_df": 2},
    {"max_features": 7, "binary": True},
    {"max_df": 0.3, "stop_words": ["w1"], "lowercase": False},
    {"analyzer": "char_wb", "ngram_range": (2, 3), "dtype": np.float32},
    {"tokenizer": str.split, "token_pattern": None},
    {"vocabulary": ["w3", "w2"]},
]


def reviews(seed=0, n_rows=60):
    rng = np.random.default_rng(seed)
    words = [rng.zipf(1.4, rng.integers(0, 15)) for _ in range(n_rows)]
    texts = [" ".join(f"{rng.choice(['w', 'W'])}{word}" for word in row) for row in words]
    return texts, np.array([np.sum(row == 2) for row in words]) + rng.normal(size=n_rows)


def assert_identical(ours, theirs):
    assert (type(ours), ours.shape, ours.dtype) == (type(theirs), theirs.shape, theirs.dtype)
    for name in ("data", "indices", "indptr"):
        assert_array_equal(getattr(ours, name), getattr(theirs, name), strict=True)


@pytest.mark.parametrize("kind", [CountVectorizer, TfidfVectorizer])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_shared_counts_give_the_vectorisers_own_output_on_every_split(kind, options):
    counts = WordCounts()
    for seed in range(4):
        texts = np.random.default_rng(seed).permutation(reviews()[0])
        ours, theirs = kind(**options), kind(**options)
        with counts.shared_with(ours):
            assert_identical(ours.fit_transform(texts[:40]), theirs.fit_transform(texts[:40]))
            for held_out in (texts[40:], ["unseen"], [""]):
                assert_identical(ours.transform(held_out), theirs.transform(held_out))
        assert list(ours.vocabulary_.items()) == list(theirs.vocabulary_.items())
        assert vars(ours).keys() == vars(theirs).keys()


@pytest.mark.parametrize("texts", [["a b", np.nan], ["", ""], [["w1"], ["w2"]]], ids=str)
def test_bad_documents_get_the_vectorisers_own_error(texts):
    with pytest.raises((ValueError, AttributeError)) as theirs:
        CountVectorizer().fit(texts)
    ours = CountVectorizer()
    with pytest.raises(theirs.type) as raised, WordCounts().shared_with(ours):
        ours.fit(texts)
    assert str(raised.value) == str(theirs.value)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_search_of_text_columns_is_scikit_learns_and_keeps_no_counts(n_jobs):
    (titles, y), (bodies, _) = reviews(0), reviews(1)
    table = pd.DataFrame({"title": titles, "body": bodies})
    both = make_union(TfidfVectorizer(), CountVectorizer(analyzer="char"))
    columns = make_column_transformer((TfidfVectorizer(), "title"), (both, "body"), n_jobs=n_jobs)
    pipeline = make_pipeline(columns, Ridge(tol=1e-10))
    grid = {
        "columntransformer__tfidfvectorizer__ngram_range": [(1, 1), (1, 2)],
        "ridge__alpha": [0.1, 1.0, 10.0],
    }
    ours = bilevel_search.GridSearchCV(pipeline, grid, cv=3).fit(table, y)
    theirs = GridSearchCV(clone(pipeline), grid, cv=3).fit(table, y)
    scores = (search.cv_results_["mean_test_score"] for search in (ours, theirs))
    assert_allclose(*scores, atol=1e-6)
    assert_allclose(ours.predict(table), theirs.predict(table), atol=1e-6)
    assert b"WordCounts" not in pickle.dumps(ours)


def test_each_document_is_analysed_once(monkeypatch):
    texts, y = reviews()
    decoded = []
    monkeypatch.setattr(CountVectorizer, "decode", lambda _, text: decoded.append(text) or text)
    pipeline = make_pipeline(TfidfVectorizer(), Ridge())
    bilevel_search.BilevelSearchCV(pipeline, {"ridge__alpha": [0.1, 10.0]}).fit(texts, y)
    assert sorted(filter(None, decoded)) == sorted(filter(None, set(texts)))
