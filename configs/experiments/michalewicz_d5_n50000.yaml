# prospar generate michalewicz --dim 5 --rows 50000 --seed 0 --output runs/data/michalewicz_d5_n50000.csv
# prospar generate michalewicz --dim 5 --rows 25000 --seed 1 --output runs/data/michalewicz_d5_test.csv
data:
  train: runs/data/michalewicz_d5_n50000.csv
  test: runs/data/michalewicz_d5_test.csv
