"""What runs in a Ray worker. TensorFlow loads only after the driver's settings are in place."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_selfish import backend

_SHARED_VARIABLES = (
    *("TF_ENABLE_ONEDNN_OPTS", "ONEDNN_MAX_CPU_ISA", "TF_OVERRIDE_GLOBAL_THREADPOOL", "TF_CPP_MIN_LOG_LEVEL"),
    *("TF_FORCE_GPU_ALLOW_GROWTH", "TF_GPU_ALLOCATOR", "NVIDIA_TF32_OVERRIDE"),
)


@dataclass(frozen=True)
class DriverSettings:
    """Workers on a cluster that we did not start inherit nothing from this process."""

    environment: dict[str, str]
    tf32: bool
    floatx: str
    epsilon: float

    @classmethod
    def here(cls) -> "DriverSettings":
        import keras
        import tensorflow as tf

        environment = {name: os.environ[name] for name in _SHARED_VARIABLES if name in os.environ}
        tf32 = tf.config.experimental.tensor_float_32_execution_enabled()
        return cls(environment, tf32, keras.config.floatx(), keras.config.epsilon())

    def adopt(self) -> None:
        os.environ.update(self.environment)
        backend.start_quietly()
        import keras
        import tensorflow as tf

        tf.config.experimental.enable_tensor_float_32_execution(self.tf32)
        keras.config.set_floatx(self.floatx)
        keras.config.set_epsilon(self.epsilon)


class Actor:
    def __init__(self, settings: DriverSettings) -> None:
        self._settings = settings
        self._version = -1
        self._replica: Any = None

    def is_placed(self) -> bool:
        """Answers as soon as Ray has found room for this actor."""
        return True

    def can_use_gpu(self) -> bool:
        self._settings.adopt()
        return bool(backend.gpus())

    def evolve(self, version: int, reference: list[Any], shard: tuple[np.ndarray, np.ndarray, Any]) -> np.ndarray:
        if version != self._version:
            self._settings.adopt()
            import ray

            from keras_selfish.evolve.replica import Replica

            snapshot = ray.get(reference[0])
            self._replica = self._replica or Replica(snapshot)
            self._evolver, self._version = self._replica.follow(snapshot), version
        return self._evolver.evolve(*shard)

    def apply(self, function: Callable[[Any], np.ndarray], batch: Any) -> np.ndarray:
        self._settings.adopt()
        return function(batch)
