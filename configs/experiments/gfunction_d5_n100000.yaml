# prospar generate gfunction --dim 5 --rows 100000 --seed 0 --output runs/data/gfunction_d5_n100000.csv
# prospar generate gfunction --dim 5 --rows 25000 --seed 1 --output runs/data/gfunction_d5_test.csv
data:
  train: runs/data/gfunction_d5_n100000.csv
  test: runs/data/gfunction_d5_test.csv
