import pickle

import numpy as np
import pandas
import pytest
from blobs import blobs
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import MultinomialNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

from keras_selfish import InputError, SelfishClassifier, load_run, relabel
from keras_selfish.core import forest


@pytest.fixture
def few_trees(monkeypatch):
    monkeypatch.setattr(forest, "_VOTERS", 2)


def test_the_classifier_keeps_the_conventions(few_trees):
    check_estimator(SelfishClassifier(), on_skip=None)


def test_a_tree_learns_far_better_digits_inside_it():
    x, truth = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    given = np.where(rng.random(len(x)) < 0.3, (truth + rng.integers(1, 10, len(x))) % 10, truth)
    test, tree = rng.random(len(x)) < 0.3, DecisionTreeClassifier(random_state=0)
    plain, ours = (
        one.fit(x[~test], given[~test]).score(x[test], truth[test]) for one in (tree, SelfishClassifier(tree))
    )
    assert ours > plain + 0.2


def test_it_works_in_a_search_and_around_a_pipeline_for_texts(few_trees):
    x, given, _, truth = blobs(200, gold=0, noise=0.2)
    pipeline = make_pipeline(StandardScaler(), SelfishClassifier(KNeighborsClassifier(1)))
    search = GridSearchCV(pipeline, {"selfishclassifier__caution": ["high", "low"]}, cv=2).fit(x, given)
    assert search.score(x, truth) > KNeighborsClassifier(1).fit(x, given).score(x, truth) + 0.1
    texts = [
        f"{['rain cloud', 'goal match', 'bank share'][label]} word{row % 37} more{row % 11}"
        for row, label in enumerate(truth)
    ]
    fitted = SelfishClassifier(make_pipeline(CountVectorizer(), MultinomialNB())).fit(texts, given)
    assert fitted.score(texts, truth) == 1 and np.mean(fitted.labels_ == truth) > 0.95


def hidden_rule(rows, seed):
    """The class is the last bit of a number, which only a model that knows it can see."""
    rng = np.random.default_rng(seed)
    x = rng.integers(10**5, size=(rows, 2)).astype(float)
    truth = np.array(["even", "odd"])[x[:, 0].astype(int) % 2]
    return x, np.where(rng.random(rows) < 0.2, np.where(truth == "odd", "even", "odd"), truth), truth


def last_bits(x):
    return np.asarray(x) % 2


@pytest.mark.parametrize("last", [LogisticRegression(), LinearSVC()], ids=str)
def test_an_estimator_brings_what_only_it_knows_and_is_passed_again(tmp_path, few_trees, last):
    (x, given, truth), (new_x, _, new_truth) = hidden_rule(400, 0), hidden_rule(50, 1)
    model = make_pipeline(FunctionTransformer(last_bits), last)
    result = relabel(x, given, model=model, run=tmp_path)
    assert np.mean(result.labels == truth) > 0.95 and not hasattr(last, "classes_")
    for fitted in (result, pickle.loads(pickle.dumps(result)), load_run(tmp_path, model=model)):
        assert (fitted.predict(new_x).labels == new_truth).all()
    assert relabel(x, given, model=model, run=tmp_path).metrics["round"] == 1
    with pytest.raises(InputError, match="learnt with your Pipeline"):
        load_run(tmp_path).predict(new_x)


def test_an_estimator_that_remembers_its_rows_does_not_vouch_for_their_labels_or_copies(few_trees):
    x, given, _, truth = blobs(200, gold=0, noise=0.2)
    table = pandas.DataFrame(np.tile(x, (2, 1))).assign(colour=["red", "blue"] * 200)
    result = relabel(table, np.tile(given, 2), model=KNeighborsClassifier(1))
    assert np.mean(result.labels == np.tile(truth, 2)) > 0.95


def test_an_estimator_serves_numbers_and_tags_and_must_suit_the_labels(few_trees):
    x, _, _, truth = blobs(200, gold=0)
    prices = 50 + x[:, 0]
    assert relabel(x, np.r_[10 * prices[:5], prices[5:]], model=LinearRegression()).changed[:5].all()
    tags = np.c_[truth == 0, truth < 2].astype(int)
    assert not relabel(x, tags, model=KNeighborsClassifier(), task="multilabel").changed.any()
    with pytest.raises(InputError, match="is no classifier"):
        relabel(x, truth, model=LinearRegression())


def test_a_result_shows_its_suspects_in_a_notebook_as_text():
    texts = [f"{['rain cloud', 'goal match'][row % 2]} word{row % 37} more{row % 11}" for row in range(100)]
    labels = ["<i>wet</i>", "sport"] * 50
    texts[7], labels[7] = "goal match <script>alert(1)</script>", "<i>wet</i>"
    result = relabel(texts, labels)
    shown = result._repr_html_()
    assert "<script" not in shown and "<i>" not in shown and shown.count("<tr>") == 11
    assert "&lt;script&gt;alert(1)" in shown.split("<tr>")[2] and "Rows of each class" in shown
    assert result.classes.tolist() == ["<i>wet</i>", "sport"]
    np.testing.assert_allclose(
        result.probabilities[np.arange(100), np.searchsorted(result.classes, labels)],
        result.given_confidence,
        atol=1e-6,
    )
