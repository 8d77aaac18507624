"""Overrides for a recipe run that takes a second or two, on synthetic speech."""

TINY_SETTINGS = {
    "train_voices": 8,
    "validation_voices": 2,
    "test_voices": 2,
    "utterances_per_voice": 8,
    "max_words": 4,
    "min_snr": 25,
}
TINY_DATA = [f"data.{key}={value}" for key, value in TINY_SETTINGS.items()]
TINY_SCHEDULE = [
    "emissions.components=2",
    "schedule.first_passes=5",
    "schedule.passes_per_split=1",
    "schedule.final_passes=1",
    "monitor=false",
    "trainer.progress=false",
]
TINY_LARGE_VOCABULARY = [
    *TINY_DATA,
    *TINY_SCHEDULE,
    "experiment=large_vocabulary",
    "schedule.first_passes=3",
    "schedule.start_hours=0.01",
    "schedule.bootstrap_hours=0.02",
    "schedule.bootstrap_components=1",
    "schedule.batch_frames=3000",
    "model.tied_states=90",
    "model.min_tied_frames=20",
    "model.lda_dimension=16",
]
