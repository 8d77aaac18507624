# The output of a frozen, pretrained encoder. Needs `pip install 'hmmtorch[pretrained]'`; see experiment=wav2vec2.
kind: pretrained
name: facebook/wav2vec2-base-960h
layer: 9
repeat: 2  # gives each 20 ms frame twice
revision: null
final_norm: false  # pass an inner layer through the norm that an encoder with stable layer norm ends in
