# No gradient training. The other criteria start from this file.
name: none
epochs: 0
batch_frames: 4000  # over all processes
learning_rate: 0.01  # AdamW's peak rate for Gaussians (means in standard deviations), tables and transitions
network_learning_rate: null  # null is 0.0003, and 0.00001 for a pretrained network such as wav2vec2
front_end_learning_rate: 0.001  # with features.learn_filter_bank or features.learn_preemphasis
weight_decay: 0.0  # of a network
optimizer: adamw  # or muon, for the hidden linear layers of a network
frozen: []  # parameters whose names hold one of these stay fixed: transitions, emissions, variances, front_end

acoustic_scale: 0.1  # MMI: multiplies the emission scores
word_penalty: -3.0  # of the rival hypotheses, after that scaling
boost: 0.0  # MMI: a margin for each frame in a wrong state
ml_weight: 0.0  # adds this much maximum likelihood

frame_weight: 0.0  # networks: adds this much cross-entropy against the starting model's alignment
frame_epochs: 0  # and trains on that alone at first

rivals: 4  # MCE: the best wrong hypotheses that count
slope: 1.0  # of the sigmoid, per nat and frame
eta: 2.0  # pools the rivals: 0 is their mean, and a large value their best
margin: 0.0
