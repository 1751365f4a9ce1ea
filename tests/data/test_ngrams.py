import numpy as np
import pytest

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
