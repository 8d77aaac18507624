# Add a slower and a faster copy of each training recording.
speeds: [0.9, 1.1]
noise_copies: 0
noise_snr: [10.0, 30.0]  # dB
gain_copies: 0
gain: [-12.0, 6.0]  # dB
