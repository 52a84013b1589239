# A short fit for a sum of curves, one for each input. Without these lines, fit finds the recipe
# itself and trains several times as long.
model:
  recipe: curved
trainer:
  max_steps: 1500
