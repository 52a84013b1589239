# Drag of the Hubble Space Telescope in hydrogen (Sun et al. 2019). Bring your own copy of hstH.dat.
# The requirement is an RMSPE of at most 1%. Of its two million rows, this trains on 250,000:
#   prospar shard hstH.dat --target Cd --test 175000 --val 1575000 --output runs/data/satellite
data:
  train: runs/data/satellite
  test: runs/data/satellite
  target: Cd
trainer:
  limit_val_batches: 2
