# @package _global_
defaults: [/features/mfcc_energy]
