"""The speed benchmark's PyTorch peers. Like the Evolver, they reuse each forward pass as the last step's frame."""

import time

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks import speed_work as recipe
from benchmarks.speed_work import Arrays, Timing, Work, measure

Weights = dict[str, Tensor]
EPSILON, BETA_2 = 1e-7, 0.999
VMAP_BATCH = 16  # the fastest of 4, 8, 16 and 32, under both optimizers


def time_loop(work: Work, rows: np.ndarray, repeats: int, threads: int) -> Timing:
    """One sample at a time with a fused optimizer. The support phase runs once per batch, with batched inference."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)  # as XLA does
    began = time.perf_counter()
    x, y, start = _images(work.x), _labels(work.y), _weights(work.weights)
    selfish, supporting = _Trainer(work, 0.9, 0.0), _Trainer(work, recipe.SUPPORT_BETA_1, recipe.SUPPORT_L2)

    def overfit(row: int, weights: Weights) -> Tensor:
        selfish.reset(weights)
        sample, label = x[row : row + 1], y[row : row + 1]
        return torch.cat([*(selfish.step(sample, label) for _ in range(work.steps)), selfish.infer(sample)])

    def evolve(rows: np.ndarray) -> np.ndarray:
        if work.model == "lenet":
            return torch.stack([overfit(row, start) for row in rows]).softmax(-1).numpy()
        cubes = {}
        for batch in np.unique(work.batch_of[rows]):
            members, frames = rows[work.batch_of[rows] == batch], []
            supporting.reset(start)
            images, labels = _images(work.batches[batch][0]), _labels(work.batches[batch][1])
            for _ in range(recipe.SUPPORT_STEPS):
                frames.append(supporting.infer(x[members]))
                supporting.step(images, labels)
            for row, head in zip(members, torch.stack(frames, 1), strict=True):
                cubes[row] = torch.cat([head, overfit(row, supporting.weights)])
        return torch.stack([cubes[row] for row in rows]).movedim(2, -1).numpy()

    return measure(evolve, rows, repeats, began)


def time_vmap(work: Work, rows: np.ndarray, repeats: int, threads: int) -> Timing:
    """LeNet with per-sample gradients from `torch.func.vmap`, and a fused optimizer over the stacked copies."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)  # as XLA does
    began = time.perf_counter()
    x, y, start = _images(work.x), _labels(work.y), _weights(work.weights)
    size = VMAP_BATCH
    trainer = _Trainer(work, 0.9, 0.0, copies=size)

    def loss_of_one(weights: Weights, image: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
        logits = _lenet(weights, image[None])
        return functional.cross_entropy(logits, label[None]), logits[0]

    gradients_of = torch.func.vmap(torch.func.grad(loss_of_one, has_aux=True))

    @torch.no_grad()
    def evolve_block(rows: np.ndarray) -> Tensor:
        trainer.reset(start)
        frames = []
        for _ in range(work.steps):
            gradients, logits = gradients_of(trainer.weights, x[rows], y[rows])
            for name, weight in trainer.weights.items():
                weight.grad = gradients[name].contiguous()
            trainer.apply()
            frames.append(logits)
        frames.append(torch.func.vmap(_lenet)(trainer.weights, x[rows, None])[:, 0])
        return torch.stack(frames, 1).softmax(-1)

    def evolve(rows: np.ndarray) -> np.ndarray:
        blocks = [evolve_block(np.resize(rows[first : first + size], size)) for first in range(0, len(rows), size)]
        return torch.cat(blocks)[: len(rows)].numpy()

    return measure(evolve, rows, repeats, began)


class _Trainer:
    def __init__(self, work: Work, beta_1: float, l2: float, copies: int = 0) -> None:
        lead = (copies,) if copies else ()
        self.weights = {
            name: torch.zeros(lead + w.shape, requires_grad=True) for name, w in _weights(work.weights).items()
        }
        self._slots = [_weights(slot) for slot in work.slots]
        self._model, self._loss = (
            (_lenet, functional.cross_entropy) if work.model == "lenet" else (_transinet, functional.l1_loss)
        )
        weights = list(self.weights.values())
        if work.optimizer == "sgd":
            self._optimizer = torch.optim.SGD(weights, recipe.SGD_RATE, fused=True)
            return
        self._optimizer = torch.optim.Adam(weights, recipe.ADAM_RATE, (beta_1, BETA_2), weight_decay=l2, fused=True)
        for w in weights:
            self._optimizer.state[w] = {
                "step": torch.zeros(()),
                "exp_avg": torch.zeros_like(w),
                "exp_avg_sq": torch.zeros_like(w),
            }

    @torch.no_grad()
    def reset(self, weights: Weights) -> None:
        self._steps = recipe.WARM_STEPS
        for name, weight in self.weights.items():
            weight.copy_(weights[name])
            if self._slots:
                state = self._optimizer.state[weight]
                state["step"].fill_(self._steps)
                state["exp_avg"].copy_(self._slots[0][name])
                state["exp_avg_sq"].copy_(self._slots[1][name])

    @torch.no_grad()
    def infer(self, x: Tensor) -> Tensor:
        return self._model(self.weights, x)

    def step(self, x: Tensor, y: Tensor) -> Tensor:
        output = self._model(self.weights, x)
        self._optimizer.zero_grad()
        self._loss(output, y).backward()
        self.apply()
        return output.detach()

    def apply(self) -> None:
        self._steps += 1
        # Keras adds epsilon before the bias correction, and PyTorch after it.
        self._optimizer.param_groups[0]["eps"] = EPSILON / (1 - BETA_2**self._steps) ** 0.5
        self._optimizer.step()


def _lenet(w: Weights, x: Tensor) -> Tensor:
    for name in ("conv1", "conv2"):
        x = functional.max_pool2d(functional.conv2d(x, *_layer(w, name)).relu(), 2)
    hidden = functional.linear(x.movedim(1, -1).flatten(1), *_layer(w, "hidden")).relu()
    return functional.linear(hidden, *_layer(w, "classes"))


def _transinet(w: Weights, x: Tensor) -> Tensor:
    def convolve(x: Tensor, name: str, stride: int = 1) -> Tensor:
        return functional.conv2d(x, *_layer(w, name), stride, w[f"{name}/kernel"].shape[-1] // 2)

    def enlarge(x: Tensor, name: str) -> Tensor:
        return functional.conv_transpose2d(x, *_layer(w, name), stride=2, padding=1)

    skips = []
    for level in range(1, 7):
        skips.append(x)
        x = functional.leaky_relu(convolve(x, f"down{level}", 2), 0.1)
        if level > 2:
            x = functional.leaky_relu(convolve(x, f"refine{level}"), 0.1)
    for level in reversed(range(6)):
        prediction = enlarge(convolve(x, f"predict{level + 1}"), f"up_prediction{level}")
        x = torch.cat([skips[level], functional.leaky_relu(enlarge(x, f"up{level}"), 0.1), prediction], 1)
    return convolve(x, "predict0")


def _layer(w: Weights, name: str) -> tuple[Tensor, Tensor]:
    return w[f"{name}/kernel"], w[f"{name}/bias"]


def _weights(arrays: Arrays) -> Weights:
    order = {1: (0,), 2: (1, 0), 4: (3, 2, 0, 1)}
    return {name: torch.tensor(array.transpose(order[array.ndim]).copy()) for name, array in arrays.items()}


def _images(x: np.ndarray) -> Tensor:
    return torch.tensor(x.transpose(0, 3, 1, 2).copy())


def _labels(y: np.ndarray) -> Tensor:
    return _images(y) if y.ndim == 4 else torch.tensor(y)
