"""The `[classes]` section of a config."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class ClassSettings:
    method: str = field(default="paper", metadata={"choices": ("paper", "posterior")})
    threshold: float = field(default=0.0, metadata={"range": (0, 1)})
    augment: bool = False
    warm_up_steps: int = field(default=0, metadata={"range": (0, 10**7)})
    min_steps: int = field(default=0, metadata={"range": (0, 10**7)})
    max_epochs: int = field(default=0, metadata={"range": (0, 10**7)})
    e2l_min_steps: int = field(default=0, metadata={"range": (0, 10**7)})
    self_training: float = field(default=0.0, metadata={"range": (0, 100)})
