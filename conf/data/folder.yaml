# Your recordings: audio beside transcripts, lists or manifests, LibriSpeech, Kaldi data, or a subfolder for each word.
name: folder
root: null
layout: auto  # or transcripts, lists, librispeech, kaldi or words, where it is told wrongly or cannot be
tiers: []  # those of TextGrids and ELAN files that hold speech; with none given, their names and times tell
transcripts: null  # a folder of corrected TextGrids or ELAN files, which take the place of those recordings' own
encoding: null  # of text that is not Unicode, such as cp1252, gb18030 or cp874
sample_rate: null  # null is the highest rate, up to 16 kHz, that nine recordings in ten reach

lexicon: null  # a CMUdict, HTK, Kaldi or Montreal Forced Aligner dictionary
guess_pronunciations: true  # of training words that it lacks, by rules learned from it; false trains them as noise
stress: false  # keep the stress digits of ARPAbet vowels
language: null  # without a lexicon: an eSpeak code such as de or en-us, cmn, th, or letters; null is cmn, th or letters
tones: false  # Mandarin's finals and Thai vowels carry their tone
right_context: true  # Mandarin: an initial depends on how its final begins

# Held out where the root has no such set: speakers if there are three or more, else utterances.
test_share: 0.2
validation_share: 0.16
train_on_all: false  # hold nothing out, and train on the root's own validation and test sets too
seed: 0
examples_per_word: null  # a limit on the training utterances of each transcript

# Headerless PCM. Files that have a header are read by it.
raw_rate: null
raw_byte_order: little
raw_header_size: 0  # bytes
raw_channels: 1
raw_sample_type: PCM_16  # or PCM_24, PCM_32, PCM_U8, PCM_S8, FLOAT, DOUBLE, ULAW, ALAW
