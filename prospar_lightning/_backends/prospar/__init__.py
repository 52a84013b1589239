"""The ProSpar-GP experts' back end for the CPU. Start reading at `backend.py`.

Each kernel computes a part of what `gp/prospar/portable.py` does in plain torch, and is tested against it.
docs/model.md defines the symbols. There are B rows in d inputs, and J experts with m inducing points each. An
array `slots` (B, k) holds the indices of each row's experts, with −1 in an empty slot.

In a backward pass, `on_x` and `x_grad` both name the gradient of the loss with respect to x.
"""
