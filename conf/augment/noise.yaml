# Add a noisy copy of each training recording.
speeds: []
noise_copies: 1
noise_snr: [10.0, 30.0]  # dB
gain_copies: 0
gain: [-12.0, 6.0]  # dB
