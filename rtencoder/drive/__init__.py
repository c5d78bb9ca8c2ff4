"""Making a real oscillator carry a message, through one measured signal and one weak input."""
