# One HMM per whole word.
defaults: [syllable, _self_]
units: word
