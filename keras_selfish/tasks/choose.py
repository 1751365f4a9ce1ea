"""The one place that maps a kind of label to its task."""

from keras_selfish.data.dataset import ClassLabels, Dataset
from keras_selfish.settings import Config
from keras_selfish.tasks.base import Task


def make_task(data: Dataset, config: Config, unreviewed: Dataset) -> Task:
    """`data` holds the verdicts so far, and `unreviewed` the labels as the user gave them."""
    if isinstance(unreviewed.labels, ClassLabels):
        from keras_selfish.tasks.classes.paper import PaperClassTask
        from keras_selfish.tasks.classes.posterior import PosteriorClassTask

        recipe = PaperClassTask if config.classes.method == "paper" else PosteriorClassTask
        return recipe(data, config, unreviewed.labels.given)
    from keras_selfish.tasks.maps.task import MapTask

    return MapTask(data, config)
