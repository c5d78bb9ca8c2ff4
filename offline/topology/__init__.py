"""Step 3: a name for each orbit."""
