"""Small helpers that know nothing of chaos. Every other part may use them."""
