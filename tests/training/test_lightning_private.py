"""Lightning's private counters of progress still mean what the package takes them to."""

import lightning as L
import pytest
import torch

from hmmtorch.training import lightning_private

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


class Counting(L.LightningModule):
    """Takes epochs of three batches, without an optimiser, and notes where it has been."""

    def __init__(self, on_load=lambda checkpoint: None):
        super().__init__()
        self.automatic_optimization, self.on_load, self.seen, self.upcoming = False, on_load, [], []

    def configure_optimizers(self):
        return None

    def train_dataloader(self):
        return torch.utils.data.DataLoader(range(3))

    def training_step(self, batch, index):
        self.seen.append((self.current_epoch, index))
        lightning_private.count_step(self.trainer)

    def on_train_batch_end(self, *_):
        self.upcoming.append(lightning_private.next_batch(self.trainer))

    def on_load_checkpoint(self, checkpoint):
        self.on_load(checkpoint)


def test_steps_are_counted_and_the_next_batch_is_known():
    trainer = L.Trainer(max_steps=4, enable_checkpointing=False, **QUIET)
    trainer.fit(module := Counting())
    assert trainer.global_step == 4 and module.upcoming == [[0, 1], [0, 2], [1, 0], [1, 1]]


@pytest.mark.parametrize(
    ("saving", "on_load", "seen"),
    [
        ({"save_on_train_epoch_end": True}, lightning_private.close_finished_epoch, [(1, 0), (1, 1)]),
        ({"every_n_train_steps": 2}, lightning_private.restart_unfinished_epoch, [(0, 0), (0, 1), (0, 2)]),
    ],
)
def test_a_resumed_run_starts_at_the_first_batch_of_the_right_epoch(tmp_path, saving, on_load, seen):
    saver = L.pytorch.callbacks.ModelCheckpoint(tmp_path, "saved", **saving)
    L.Trainer(max_epochs=1, callbacks=[saver], **QUIET).fit(Counting())
    L.Trainer(max_steps=5, enable_checkpointing=False, **QUIET).fit(
        module := Counting(on_load), ckpt_path=tmp_path / "saved.ckpt"
    )
    assert module.seen == seen
