# Triphones on LDA and MLLT features, adapted to each speaker.
defaults: [triphone, _self_]
lda_dimension: 40
fmllr: true
