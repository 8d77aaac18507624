# Add a slower, a faster, a noisy, and a louder or softer copy of each training recording.
speeds: [0.9, 1.1]
noise_copies: 1
noise_snr: [10.0, 30.0]  # dB
gain_copies: 1
gain: [-12.0, 6.0]  # dB
