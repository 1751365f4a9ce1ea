import numpy as np
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers

from keras_selfish.evolve.fast.layers import rewrite_linear


@settings(max_examples=30)
@given(st.data())
def test_rewritten_convolutions_equal_keras_in_any_geometry(draws):
    def pair(low, high):
        return draws.draw(st.tuples(st.integers(low, high), st.integers(low, high)))

    kind = draws.draw(st.sampled_from([layers.Conv2D, layers.Conv2DTranspose]))
    size, (channels, filters), padding = pair(1, 4), pair(1, 3), draws.draw(st.sampled_from(["same", "valid"]))
    plain = kind is layers.Conv2D
    spacing = {"dilation_rate": pair(1, 2)} if plain and draws.draw(st.booleans()) else {"strides": pair(1, 3)}
    margins = (pair(0, 2), pair(0, 2)) if plain else ((0, 0), (0, 0))
    shape = (*(pair(7, 9) if plain and padding == "valid" else pair(1, 5)), channels)
    layer, x = kind(filters, size, padding=padding, use_bias=False, **spacing), tf.random.normal((2, *shape))
    wanted = layer(layers.ZeroPadding2D(margins)(x))
    rewritten = rewrite_linear(layer, shape, margins, (1, 1))
    run = tf.function(
        lambda x, kernel: rewritten.fold(rewritten.unfold(x) @ rewritten.as_matrix(kernel)),
        jit_compile=True,
        autograph=False,
    )
    np.testing.assert_allclose(run(x, layer.kernel.value), wanted, atol=1e-5)
