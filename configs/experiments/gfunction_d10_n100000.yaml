# prospar generate gfunction --dim 10 --rows 100000 --seed 0 --output runs/data/gfunction_d10_n100000.csv
# prospar generate gfunction --dim 10 --rows 25000 --seed 1 --output runs/data/gfunction_d10_test.csv
data:
  train: runs/data/gfunction_d10_n100000.csv
  test: runs/data/gfunction_d10_test.csv
