# Isolated digits by six speakers. Takes 0 to 4 are the test set.
name: fsdd
root: null
test_speaker: null  # a name tests on all of that speaker's takes instead, and validates on another speaker
examples_per_word: null  # a limit on the training set
seed: 0
validation_share: 0.16  # of the training takes; the last ones
sample_rate: null  # null keeps the recordings' rate
