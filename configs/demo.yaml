# A short fit for a surface whose features run along the axes. Without these lines, fit finds
# the recipe itself and trains about twice as long.
model:
  recipe: axes
trainer:
  max_steps: 4000
