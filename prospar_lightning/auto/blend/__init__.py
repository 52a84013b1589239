"""Members blended into one prediction for each target."""
