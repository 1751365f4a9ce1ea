"""The errors that a user can act on. The CLI prints them without a traceback."""


class SelfishError(Exception):
    """Work could not go on, for a reason that the message gives. The base of our other errors.

    Example:
        >>> from keras_selfish import SelfishError, load_run
        >>> try:
        ...     load_run("no-such-run")
        ... except SelfishError as error:
        ...     print("no-such-run" in str(error))
        True
    """

    exit_code = 1


class InputError(SelfishError, ValueError):
    """A file, array or setting is not usable as it is.

    Example:
        >>> from keras_selfish import relabel
        >>> relabel([[0.0], [1.0]], ["cat", "dog"], model="lenet")
        Traceback (most recent call last):
        keras_selfish.errors.InputError: model must be a keras.Model, a scikit-learn estimator or None; received str.
    """

    exit_code = 2


class DivergedError(SelfishError, FloatingPointError):
    """Training or evolution gave NaN or infinity.

    Example:
        >>> from keras_selfish import Evolver
        >>> import keras
        >>> model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
        >>> Evolver(model, "mse", "sgd").evolve([[float("nan")]], [[0.0]])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        keras_selfish.errors.DivergedError: ...
    """
