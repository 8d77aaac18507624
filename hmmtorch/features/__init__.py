"""Front-ends: waveforms to feature vectors."""
