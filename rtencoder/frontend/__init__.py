"""Between a waveform's samples and section points."""
