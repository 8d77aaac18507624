# A baseline: stretched so that the onsets, peaks and offsets of their energy meet.
defaults: [default, _self_]
alignment: events
