# @package _global_
defaults: [/augment/none]
