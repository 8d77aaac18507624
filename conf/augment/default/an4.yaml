# @package _global_
defaults: [/augment/speed]
