"""A model's graph with its tail rewritten, for samples of one shape."""

from collections.abc import Sequence

import keras
import tensorflow as tf
from keras import layers

from keras_selfish.evolve.fast.graph import INPUT, Call, Graph, is_padding
from keras_selfish.evolve.fast.known import LINEAR, NORMALIZING, keeps_samples_apart
from keras_selfish.evolve.fast.layers import Linear, Weights, normalize, rewrite_linear
from keras_selfish.evolve.fast.pooling import POOLINGS, max_pool, pools_tiles

Unfolded = dict[int, tf.Tensor]  # by the layer's place in the tail


class Network:
    def __init__(self, graph: Graph, sample: tf.TensorSpec) -> None:
        self._graph = graph
        prefix = tf.function(self._run_prefix).get_concrete_function(sample)
        features = prefix.structured_outputs
        batched = [out.shape for op in prefix.graph.get_operations() for out in op.outputs if out.shape[:1] == [1]]
        self.prefix_floats = 3 * max(shape.num_elements() or 0 for shape in batched)  # live at once, per sample
        specs = {
            value: keras.KerasTensor(f.shape, f.dtype.name) for value, f in zip(graph.features, features, strict=True)
        }
        self._rewritten: dict[int, tuple[int, Linear]] = {}  # by place in the tail: the input's number, and the layer
        self._pooled: set[int] = set()  # values that their convolution has pooled already
        for place, call in enumerate(graph.tail):
            layer = call.operation
            if type(layer) in LINEAR:
                self._rewritten[place] = self._rewrite(call, specs)
            args, kwargs = call.bind([specs[value] for value in call.inputs])
            specs[call.outputs[0]] = layer.compute_output_spec(*args, **kwargs)
        self.linears = [linear for _, linear in self._rewritten.values()]
        self.variables = [weight for call in graph.tail for weight in getattr(call.operation, "weights", ())]
        self.output_shape = tuple(specs[graph.output].shape[1:])
        self.activations = sum(tf.TensorShape(spec.shape).num_elements() for spec in specs.values()) + sum(
            p.positions * (p.inputs + p.outputs) for p in (linear.product for linear in self.linears)
        )  # floats per sample
        self.has_prefix = bool(graph.prefix)
        self.looping_over = None if all(map(keeps_samples_apart, graph.prefix)) else prefix  # in `encode`

    def encode(self, x: tf.Tensor) -> list[tf.Tensor]:
        """The features that the tail reads."""
        if self.looping_over is None:
            return self._run_prefix(x)
        return tf.map_fn(
            lambda sample: [feature[0] for feature in self._run_prefix(sample[None])],
            x,
            fn_output_signature=[tf.float32] * len(self._graph.features),
        )

    def unfold(self, features: Sequence[tf.Tensor]) -> Unfolded:
        """The patches that are the same at every step."""
        values = dict(zip(self._graph.features, features, strict=True))
        return {
            place: layer.unfold(values[source])
            for place, (source, layer) in self._rewritten.items()
            if source in values
        }

    def run(self, features: Sequence[tf.Tensor], unfolded: Unfolded, weights: Weights) -> tf.Tensor:
        values = dict(zip(self._graph.features, features, strict=True))
        for place, call in enumerate(self._graph.tail):
            if place in self._rewritten:
                source, layer = self._rewritten[place]
                output = layer.finish(unfolded[place] if place in unfolded else layer.unfold(values[source]), weights)
            elif call.inputs[0] in self._pooled:
                output = values[call.inputs[0]]
            else:
                output = _run(call, [values[value] for value in call.inputs], weights)
            values[call.outputs[0]] = output
        return values[self._graph.output]

    def _rewrite(self, call: Call, specs: dict[int, keras.KerasTensor]) -> tuple[int, Linear]:
        layer, (source,), (result,) = call.operation, call.inputs, call.outputs
        margins, tile = ((0, 0), (0, 0)), (1, 1)
        if type(layer) is layers.Conv2D:
            for earlier in self._graph.tail:
                if earlier.outputs == call.inputs and is_padding(earlier):
                    margins, source = earlier.operation.padding, earlier.inputs[0]
            readers = [later.operation for later in self._graph.tail if result in later.inputs]
            keeps_order = layer.activation in (keras.activations.relu, keras.activations.linear)
            if keeps_order and len(readers) == 1 and pools_tiles(readers[0]):
                tile = readers[0].pool_size
                self._pooled.add(result)
        return source, rewrite_linear(layer, specs[source].shape[1:], margins, tile)

    def _run_prefix(self, x: tf.Tensor) -> list[tf.Tensor]:
        values = {INPUT: x}
        with keras.StatelessScope(collect_losses=True):  # so that no layer keeps anything from this call
            for call in self._graph.prefix:
                values.update(zip(call.outputs, call.run([values[value] for value in call.inputs]), strict=True))
        features = [values[value] for value in self._graph.features]
        return [tf.cast(feature, tf.float32) for feature in features]


def _run(call: Call, inputs: list[tf.Tensor], weights: Weights) -> tf.Tensor:
    layer = call.operation
    if type(layer) in NORMALIZING:
        return normalize(layer, inputs[0], weights)
    return max_pool(layer, inputs[0]) if type(layer) in POOLINGS else call.run(inputs)[0]
