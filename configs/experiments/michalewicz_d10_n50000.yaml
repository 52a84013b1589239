# prospar generate michalewicz --dim 10 --rows 50000 --seed 0 --output runs/data/michalewicz_d10_n50000.csv
# prospar generate michalewicz --dim 10 --rows 25000 --seed 1 --output runs/data/michalewicz_d10_test.csv
data:
  train: runs/data/michalewicz_d10_n50000.csv
  test: runs/data/michalewicz_d10_test.csv
