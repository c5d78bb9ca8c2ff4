"""From a measured waveform to a partition: signal, section, close returns, and then the usual chain."""
