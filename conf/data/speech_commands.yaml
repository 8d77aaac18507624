# Isolated command words, split by the corpus's own lists.
name: speech_commands
root: null
words: null  # such as [yes,no,stop]; null takes every word under the root
examples_per_word: null  # a limit on the training set
seed: 0
sample_rate: null  # null keeps the recordings' rate
