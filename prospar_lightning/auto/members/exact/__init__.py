"""The exact GP as a member of a blend."""
