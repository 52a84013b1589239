"""The automatic fit, which turns a table into a calibrated model without the user having to choose one.

It holds rows out, compares candidate models, trains the best, blends them and calibrates the result. Begin
with `method.py`, which lists those steps. `module.py` runs them on a Lightning Trainer. This package is a
client of the framework in `gp`, `training` and `distributed`, which never imports it.

These terms are used throughout:

- A *component* is one quantity that is modelled: a target or, among many targets, a principal component.
- A *blend* is the weighted mixture of models that predicts one component. A *member* is one of those models.
- A *recipe* is a kind of member with its settings, such as `deep` or `exact`.
- A *candidate* is a recipe that *model selection* tries in short runs, to see if it should become a member.
- A *round* is a stretch of training in which the learning rates rise and then fall to zero.
- A *stage* is the training of one part of one member, such as its network, within a round.
- *Held-out rows* are scattered rows that are kept from training, so that errors can be measured on them.
- *Held-out groups* are whole groups, patches or dates that are kept out, to measure errors at new places.
- The *closing round* is the last one, in which any held-out groups have joined the training rows.
"""
