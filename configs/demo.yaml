# A short fit for a surface whose features run along the axes. Without these lines, fit finds
# the recipe itself and trains three times as long.
model:
  recipe: axes
trainer:
  max_steps: 2000
