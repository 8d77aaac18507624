"""A recipe that is interrupted as soon as it has written any checkpoint."""

from hmmtorch.recipes.cli import main
from hmmtorch.training import trainers


def run_with_stops(monkeypatch, command):
    """Give the command again until it finishes. Returns how often it was stopped."""
    save = trainers._AtomicCheckpointIO.save_checkpoint

    def save_and_stop(*arguments, **options):
        save(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(trainers._AtomicCheckpointIO, "save_checkpoint", save_and_stop)
    stops = 0
    while main(command) == 130:
        stops += 1
    return stops
