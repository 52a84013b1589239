"""Binary formats, whose columns have names and types of their own."""
