"""Measuring the encoder and the server beside their peers, on the machine at hand."""
