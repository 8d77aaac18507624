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
