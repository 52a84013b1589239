#!/usr/bin/env bash
# Submits a two-rank job, sends it the time-limit signal, and checks that it requeues and ends with
# the weights of an uninterrupted job.
source "$(dirname "$0")/cluster.sh"

submit() {
    prospar submit --tasks_per_node 2 --cpus_per_task 1 --time 30 --data.train "rows-*.parquet" --data.max_memory_mb 1 \
        --model.recipe axes+nearest --model.num_experts 128 --model.num_inducing 8 --data.batch_size 256 \
        --trainer.max_steps 600 --trainer.default_root_dir "$1" | sed -E 's/Submitted job ([0-9]+).*/\1/'
}
pending() { [ "$(squeue --noheader --jobs "$1" --format %T)" = PENDING ]; }

# Enough rows that the ranks shard them, and build tiles, together.
for seed in 0 1; do prospar generate gfunction --dim 7 --rows 300000 --seed $seed --output rows-$seed.parquet; done
job=$(submit interrupted)
await test -e interrupted/checkpoints/last.ckpt
scancel --signal=USR1 "$job"
await pending "$job"
test ! -e interrupted/model.ckpt
scontrol update JobId="$job" StartTime=now  # SLURM holds a requeued job back for two minutes
submit whole > /dev/null
await test -e interrupted/model.ckpt -a -e whole/model.ckpt
tr '\r' '\n' < "interrupted/slurm-$job.out"
scontrol show job "$job" | grep -o 'Restarts=1'
python - <<'PYTHON'
import torch

interrupted, whole = (torch.load(f"{run}/model.ckpt")["state_dict"] for run in ("interrupted", "whole"))
torch.testing.assert_close(interrupted, whole, rtol=0, atol=0)
print("The requeued job ended with exactly the weights of the uninterrupted one.")
PYTHON
