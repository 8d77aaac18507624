# @package _global_
defaults: [/features/mfcc_energy, _self_]
features: {channels: 20, low_frequency: 100}
