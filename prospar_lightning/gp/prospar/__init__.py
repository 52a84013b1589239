"""ProSpar-GP (Li and Mak 2025): a product of sparse GP experts. Start at model.py."""
