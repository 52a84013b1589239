"""The choice of the next runs to make, for `Surrogate.suggest` and `prospar suggest`.

`request.py` and `constraints.py` check what the user asks for. `search.py` gathers a pool of possible runs
from a `Region`, and `acquisition.py` chooses a batch from that pool.
"""
