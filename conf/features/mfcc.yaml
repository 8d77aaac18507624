# 12 mel cepstra and C0, less each utterance's mean, with deltas and accelerations: 39 values.
# The other front-ends start from this file. docs/front-ends.md explains every setting.
sample_rate: null  # the corpus's
kind: mfcc

frame_length: 0.025
frame_shift: 0.01
remove_dc: true
preemphasis: 0.97
window: hamming

power: false
fft_oversampling: 1
channels: 26
low_frequency: null
high_frequency: null
warp: 1.0
warp_low_cutoff: 0.0
warp_high_cutoff: 0.0
compression: 0.33

lpc_order: 12
cepstra: 12
lifter: 22
scale: 1.0

c0: true
energy: false
raw_energy: true
energy_floor: 0.0
energy_normalization: peak
energy_range: 50.0
energy_scale: 0.1
drop_static_energy: false
pitch: false

normalization: utterance
normalize_variance: false
normalize_pitch: true

deltas: 2
delta_radius: 2
acceleration_radius: 2
third_radius: 2
simple_differences: false
modulation_terms: 0
modulation_radius: 5
splice: 0

learn_preemphasis: false
learn_filter_bank: false

sample_period: null
