# Synthetic connected digits from eSpeak NG's voices in noise, made on first use. No voice is in two sets.
name: synthetic
seed: 0
train_voices: 40  # the three counts may add up to 62
validation_voices: 10
test_voices: 12
utterances_per_voice: 16
max_words: 7  # 1 gives isolated digits
min_snr: 10.0  # dB; each utterance draws its own
max_snr: 30.0
examples_per_word: null  # a limit on the training utterances of each transcript
sample_rate: null  # null is 16 kHz
