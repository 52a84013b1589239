"""From a sample of rows to a plan: what is held out, which members are trained, and for how long."""
