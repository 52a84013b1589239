# prospar generate gfunction --dim 3 --rows 50000 --seed 0 --output runs/data/gfunction_d3_n50000.csv
# prospar generate gfunction --dim 3 --rows 25000 --seed 1 --output runs/data/gfunction_d3_test.csv
data:
  train: runs/data/gfunction_d3_n50000.csv
  test: runs/data/gfunction_d3_test.csv
