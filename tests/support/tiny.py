"""Overrides for a recipe run that takes a second or two, on synthetic speech."""

TINY_DATA = [
    "data.train_voices=8",
    "data.validation_voices=2",
    "data.test_voices=2",
    "data.utterances_per_voice=8",
    "data.max_words=4",
    "data.min_snr=25",
]
TINY_SCHEDULE = [
    "emissions.components=2",
    "schedule.first_passes=5",
    "schedule.passes_per_split=1",
    "schedule.final_passes=1",
    "monitor=false",
    "trainer.progress=false",
]
