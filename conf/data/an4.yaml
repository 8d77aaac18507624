# Spelled names, numbers and dates.
name: an4
root: null  # null downloads it once
seed: 0  # chooses the validation speakers
validation_share: 0.16  # of the training speakers
sample_rate: null  # null keeps the recordings' rate

# Headerless PCM. Files that have a header are read by it.
raw_rate: null
raw_byte_order: little
raw_header_size: 0
