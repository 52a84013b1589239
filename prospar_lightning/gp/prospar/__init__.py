"""ProSpar-GP (Li and Mak 2025), a product of sparse Gaussian-process experts. Start reading at `model.py`."""
