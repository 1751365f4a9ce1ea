"""The layers that the fast engines know."""

import keras
from keras import layers

from keras_selfish.evolve.fast.graph import Call, Graph, UnknownModelError

LINEAR = (layers.Dense, layers.Conv2D, layers.Conv2DTranspose)
NORMALIZING = (layers.BatchNormalization, layers.LayerNormalization)

# Keras's layers and operations that, in inference mode, treat each sample apart and that XLA can differentiate.
_SPATIAL = ("AveragePooling", "MaxPooling", "GlobalAveragePooling", "GlobalMaxPooling", "Cropping", "ZeroPadding")
_WEIGHTLESS = {
    *(f"{name}{rank}D" for name in (*_SPATIAL, "SpatialDropout", "UpSampling") for rank in (1, 2)),
    *("Activation", "ELU", "LeakyReLU", "ReLU", "Softmax", "Identity", "Rescaling", "Flatten", "Permute"),
    *("Dropout", "AlphaDropout", "GaussianDropout", "GaussianNoise"),
    *("Add", "Average", "Maximum", "Minimum", "Multiply", "Subtract", "Divide", "TrueDivide", "Negative"),
    *("Abs", "Absolute", "Arcsinh", "Clip", "Exp", "Gelu", "Relu", "Sigmoid", "Silu", "Softplus", "Square", "Tanh"),
}
_LAYERS_ONLY = {"Reshape", "Concatenate"}  # the operations of these names can reach the batch axis
_WHEN_FROZEN = {
    *("Dense", "Conv1D", "Conv2D", "Conv2DTranspose", "DepthwiseConv2D", "SeparableConv2D", "Embedding", "PReLU"),
    *("BatchNormalization", "LayerNormalization", "GroupNormalization", "Normalization", "Resizing", "CenterCrop"),
    *("RandomFlip", "RandomRotation", "RandomTranslation", "RandomZoom", "RandomContrast", "RandomBrightness"),
}


def keeps_samples_apart(call: Call) -> bool:
    operation = call.operation
    return _is_weightless(call) or (_is_stock(operation) and type(operation).__name__ in _WHEN_FROZEN)


def check_tail(graph: Graph) -> None:
    for call in graph.tail:
        operation = call.operation
        subject = f"'{operation.name}' ({type(operation).__name__})"
        if not (type(operation) in (*LINEAR, *NORMALIZING) or _is_weightless(call)):
            raise UnknownModelError(f"the fast engines do not know {subject}")
        option = _unknown_option(operation) if isinstance(operation, keras.Layer) else None
        if option:
            raise UnknownModelError(f"the fast engines do not know the {option} of {subject}")


def _unknown_option(layer: keras.Layer) -> str | None:
    if layer.dtype_policy.name != "float32":
        return "dtype"
    usual: dict[str, object] = {
        "activity_regularizer": None,
        "lora_enabled": False,
        "groups": 1,
        "output_padding": None,
    }
    usual |= {"rms_scaling": False, "renorm": False, "interpolation": "nearest"}
    if type(layer) in LINEAR:
        usual["data_format"] = "channels_last"
    for option, value in usual.items():
        if getattr(layer, option, value) != value:
            return option
    if type(layer) in NORMALIZING:
        last = len(layer.get_build_config()["input_shape"]) - 1
        if keras.tree.flatten(layer.axis) not in ([-1], [last]):
            return "axis"
    activation = getattr(layer, "activation", keras.activations.linear)
    if isinstance(activation, keras.Layer):
        return None if type(activation) in (layers.ReLU, layers.LeakyReLU, layers.ELU) else "activation"
    return None if getattr(activation, "__module__", "").startswith("keras.") else "activation"


def _is_weightless(call: Call) -> bool:
    operation = call.operation
    name = type(operation).__name__
    if not _is_stock(operation) or 0 in keras.tree.flatten(getattr(operation, "axis", ())):
        return False
    return name in _WEIGHTLESS or (name in _LAYERS_ONLY and isinstance(operation, keras.Layer))


def _is_stock(operation: keras.Operation) -> bool:
    return type(operation).__module__.startswith("keras.")
