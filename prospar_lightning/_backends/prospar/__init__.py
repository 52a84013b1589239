"""Compiled CPU code for ProSpar-GP, a product of small sparse GPs (experts). Start at `backend.py`.

Each compiled function, or kernel, computes a part of what `gp/prospar/portable.py` does in plain torch, and
is tested against it. docs/model.md defines the symbols. There are B rows in d inputs, and J experts with m
inducing points each. Each row uses only k experts. An array `slots` (B, k) holds their indices, with −1 in an
empty slot.

In a backward pass, `on_x` and `x_grad` both name the gradient of the loss with respect to x.
"""
