"""The one place that maps a kind of label to its task."""

from keras_selfish.data.dataset import Dataset
from keras_selfish.settings import Config
from keras_selfish.tasks.base import Task


def make_task(data: Dataset, config: Config) -> Task:
    if data.kind == "classes":
        from keras_selfish.tasks.classes.paper import PaperClassTask
        from keras_selfish.tasks.classes.posterior import PosteriorClassTask

        return PaperClassTask(data, config) if config.classes.method == "paper" else PosteriorClassTask(data, config)
    from keras_selfish.tasks.maps.task import MapTask

    return MapTask(data, config)
