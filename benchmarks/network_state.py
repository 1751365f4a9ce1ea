"""The paper's central claim: does E2L gain from the cube, whatever state the network is in?

A LeNet trains on 3,000 MNIST rows with half of the labels wrong. In three states, the same E2L reads ever more of the
evolution of its two dense layers. E2L trains on 1,000 gold rows, and the support phase on 500 others. The default
recipe then gets the same model, with and without its support phase, and may not train it.
"""

from functools import partial
from pathlib import Path

import click
import keras
import numpy as np

from benchmarks.harness import out_option, percent, print_table, real_data, remembered
from keras_selfish import Evolver, Support, relabel
from keras_selfish.labels.noise import symmetric
from keras_selfish.models.history_e2l import posterior_e2l
from keras_selfish.models.lenet import lenet
from keras_selfish.readers.load import load
from keras_selfish.settings import DataSettings, Training
from keras_selfish.tasks.classes.recipe import cross_entropy
from keras_selfish.tasks.training import Lesson, Trainer

TRAIN, HELD, SUPPORT = np.split(np.arange(4500), [3000, 4000])
NOISE, CLASSES = 0.5, 10
STATES = {"early": 1, "converged": 7, "memorised": 32}  # epochs in all
SELFISH_STEPS, SUPPORT_STEPS = 4, 40
ONE_HOT = np.eye(CLASSES, dtype=np.float32)
LOG_MATRIX = np.log(np.where(ONE_HOT, 1 - NOISE, NOISE / (CLASSES - 1)))


class Signals:
    """Each reading that E2L may get, as (rows, classes, features)."""

    def __init__(self, model: keras.Model, support_x: np.ndarray, support_y: np.ndarray) -> None:
        evolver = partial(Evolver, model, cross_entropy, steps=SELFISH_STEPS, last_layers=2)
        support = Support(support_x, support_y, keras.optimizers.Adam(1e-3), SUPPORT_STEPS, batch_size=250, pool=2)
        self.selfish = evolver(keras.optimizers.SGD(0.01))
        self.supported = evolver(keras.optimizers.SGD(0.01), support=support, frame_stride=4)
        self.hidden = keras.Model(model.inputs[0], model.get_layer("hidden").output)

    def __call__(self, x: np.ndarray, given: np.ndarray) -> dict[str, np.ndarray]:
        y = ONE_HOT[given]
        cubes = self.selfish.evolve(x, y)
        selfish, supported = (np.log(c + 1e-8).swapaxes(1, 2) for c in (cubes, self.supported.evolve(x, y)))
        # Under SGD the last layer moves by its input times the summed errors.
        moved = np.linalg.norm(self.hidden(x), axis=1) * np.linalg.norm((cubes[:, :-1] - y[:, None]).sum(1), axis=1)
        first = np.stack([selfish[..., 0], LOG_MATRIX[given], y], axis=2)
        changes = selfish[..., 1:] - selfish[..., :1]
        readings = {
            "frame 0 and given label": [],
            "+ selfish phase": [changes],
            "+ distance moved": [changes, (y * np.log1p(moved)[:, None])[..., None]],
            "+ support phase": [supported[..., 1:] - supported[..., :1]],
        }
        return {name: np.concatenate([first, *more], axis=2).astype("f") for name, more in readings.items()}


def read_with_e2l(gold_inputs: np.ndarray, gold_truth: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    model = posterior_e2l(inputs.shape[1:], penalty=2 / len(HELD))
    e2l = Trainer(model, cross_entropy, Training(learning_rate=1e-2, batch_size=256, schedule="cosine"))
    e2l.fit(Lesson("E2L", np.arange(len(gold_truth)), lambda i, _: (gold_inputs[i], ONE_HOT[gold_truth[i]]), 25))
    return e2l.predict(inputs).argmax(axis=1)


def run_default(model: keras.Model, x: np.ndarray, y: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    gold = np.concatenate([HELD, SUPPORT])
    recipes = {"default, no support phase": {"support.steps": 0}, "default": {}}
    run = partial(relabel, x, y, gold, model, super_epochs=1, seed=seed)
    return {name: run(settings={"train.epochs": 0, **more}).labels[TRAIN] for name, more in recipes.items()}


def measure(out: Path, images: str, seed: int) -> dict[str, dict[str, float]]:
    rng = np.random.default_rng(seed)
    keras.utils.set_random_seed(seed)
    (out / "state").mkdir(parents=True, exist_ok=True)
    data = load(str(real_data("mnist", out) / images), DataSettings(gold_rows=0), out / "state")
    rows = rng.permutation(len(data))[: SUPPORT[-1] + 1]
    x, truth = data.x[rows], data.labels.given[rows]
    given, twice = symmetric(truth[TRAIN], NOISE, CLASSES, rng), np.tile(HELD, 2)
    gold_given = np.concatenate([truth[HELD], symmetric(truth[HELD], 1.0, CLASSES, rng)])

    primary = Trainer(lenet(), cross_entropy, Training(batch_size=64))
    signals = Signals(primary.model, x[SUPPORT], ONE_HOT[truth[SUPPORT]])
    results, trained = {}, 0
    for state, epochs in STATES.items():
        primary.fit(Lesson(state, TRAIN, lambda i, _: (x[i], ONE_HOT[given[i]]), epochs - trained))
        trained, predicted = epochs, primary.predict(x, TRAIN).argmax(axis=1)
        gold, doubted = signals(x[twice], gold_given), signals(x[TRAIN], given)
        answers = {"primary alone": predicted} | {k: read_with_e2l(gold[k], truth[twice], doubted[k]) for k in gold}
        answers |= run_default(primary.model, x, np.concatenate([given, truth[len(TRAIN) :]]), seed)
        results[state] = {"wrong labels memorised": float(np.mean((predicted == given)[given != truth[TRAIN]]))}
        results[state] |= {name: float(np.mean(labels == truth[TRAIN])) for name, labels in answers.items()}
    return results


@click.command(help=__doc__)
@out_option
@click.option("--seed", default=0)
@click.option("--tuning", is_flag=True, help="Use MNIST's test images, on which nothing is reported.")
def main(out: Path, seed: int, tuning: bool) -> None:
    images = f"{'t10k' if tuning else 'train'}-images-idx3-ubyte.gz"
    results = remembered(out / f"network-state-{images[:4]}-{seed}.json", partial(measure, out, images, seed))
    header = ["State", *results["early"]]
    print_table(header, [[state, *map(percent, scores.values())] for state, scores in results.items()])


if __name__ == "__main__":
    main()
