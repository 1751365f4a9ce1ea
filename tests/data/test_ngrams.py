import numpy as np
import pytest
from scipy.sparse import csr_array

from keras_selfish.data import svd
from keras_selfish.data.ngrams import Ngrams, words_of


@pytest.mark.parametrize(
    "topics",
    [
        ("goal match team coach league", "bank shares profit market trade"),
        ("гол матч команда тренер лига", "банк акции прибыль рынок торговля"),
        ("足球 比赛 教练 联赛 进球", "银行 股票 利润 市场 贸易"),
        ("ฟุตบอล การแข่งขัน โค้ช ลีก ประตู", "ธนาคาร หุ้น กำไร ตลาด เศรษฐกิจ"),
    ],
)
def test_new_texts_lie_nearest_to_their_topic(topics):
    rng, space = np.random.default_rng(0), " " if topics[0][0] < "\u0e00" else ""
    texts = [space.join(rng.choice(topics[row % 2].split(), 4)) for row in range(60)]
    fitted = Ngrams.from_arrays(Ngrams.fit(texts[:40]).to_arrays())
    nearest = (fitted.embed(texts[40:]) @ fitted.embed(texts[:40]).T).argmax(axis=1)
    assert (nearest % 2).tolist() == [0, 1] * 10


def test_words_ignore_case_and_width_and_keep_marks():
    assert words_of("ＧＯＯＤ, Straße! हिन्दी👍") == ["good", "strasse", "!", "हिन्दी", "👍"]


@pytest.mark.parametrize("texts", [["", ""], ["a", "b"], ["same", "same", ""]])
def test_a_text_with_nothing_known_is_all_zero(texts):
    assert not Ngrams.fit(texts).embed(["", "zzz"]).any()


def test_neither_the_order_of_the_texts_nor_doubling_them_changes_the_features():
    texts = [
        " ".join(words) for words in np.random.default_rng(0).choice(["goal", "bank", "oil", "up", "cup"], (30, 6))
    ]
    np.testing.assert_array_equal(Ngrams.fit_embed(texts[::-1] * 2)[1][:30], Ngrams.fit_embed(texts)[1][::-1])


def test_a_stock_phrase_has_features_of_its_own():
    assert Ngrams.fit_embed(["very good", "good", *["awful"] * 3])[1][2].any()


@pytest.mark.parametrize("gram_rows", [0, 100])
def test_the_main_directions_are_those_of_a_full_svd(monkeypatch, gram_rows):
    monkeypatch.setattr(svd, "_GRAM_ROWS", gram_rows)
    rng = np.random.default_rng(0)
    dense = (rng.random((80, 200)) < np.geomspace(0.9, 0.01, 200)) * np.geomspace(1, 1e-6, 200, dtype=np.float32)
    strengths, directions = svd.main_directions(csr_array(dense), 5, seed=0)
    _, expected, axes = np.linalg.svd(dense)
    np.testing.assert_allclose(strengths, expected[:5], rtol=1e-3)
    np.testing.assert_allclose(np.abs(axes[:5] @ directions), np.eye(5), atol=0.02)
