"""Front ends, which turn a waveform's samples into section points; and the reverse conversion."""
