"""The design of experiments: choosing the inputs at which to run the user's simulator or experiment next.

`Surrogate.suggest` and `prospar suggest` call it. `request.py` and `constraints.py` check what the user asks
for. `search.py` gathers a pool of possible runs from a `Region`, which holds the inputs that are allowed, and
`acquisition.py` chooses a batch from that pool.
"""
