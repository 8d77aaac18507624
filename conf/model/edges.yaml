# For placing boundaries: a phone's first and last frames have states of their own, and similar phones share.
defaults: [monophone, _self_]
edges: true
states: 4  # of every phone: its two edges, and those between, which have one distribution and model its duration
components: 1
