"""Pretrained networks, where this machine can get them."""

import pytest

from keras_selfish.errors import SelfishError


def load(kind, name):
    try:
        return kind(name)
    except SelfishError as error:
        if "Hugging Face" in str(error) or "not installed" in str(error):
            pytest.skip(str(error))
        raise
