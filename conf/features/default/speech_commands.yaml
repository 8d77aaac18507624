# @package _global_
defaults: [/features/plp, _self_]
features: {c0: false, energy: true, channels: 20, low_frequency: 100}
