"""Lightning callbacks that a test names by `_target_`."""

from pathlib import Path

from lightning.pytorch import Callback


class RankProbe(Callback):
    """Leaves a file in `folder` for each process, named by its rank, the world's size, and whether it writes."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def on_fit_start(self, trainer, task):
        self.folder.mkdir(exist_ok=True)
        (self.folder / f"{trainer.global_rank} of {trainer.world_size}{' writes' * trainer.is_global_zero}").touch()


class Crash(Callback):
    """Fails as a bug in a user's own code would, if it is `on`."""

    def __init__(self, on):
        self.on = on

    def on_train_start(self, trainer, task):
        if self.on:
            raise RuntimeError("a bug of the user's")
