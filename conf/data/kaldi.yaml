# A Kaldi data folder, or a folder that holds train/ and test/ ones. It takes the settings of folder.yaml.
defaults: [folder, _self_]
name: kaldi
