# One HMM per syllable in Mandarin, and per whole word elsewhere.
defaults: [monophone, _self_]
units: syllable
states: 14
components: 16
states_per_phone: 3.0
