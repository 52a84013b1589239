#!/usr/bin/env bash
# Submits a job of two ranks, and sends it SLURM's warning of the time limit three times: while it shards its
# table, while it compares models, and while it trains. Each time the job must requeue itself. In the end it
# must have the same weights as a job that was never interrupted.
source "$(dirname "$0")/cluster.sh"

submit() {
    prospar submit --tasks_per_node 2 --cpus_per_task 1 --time 30 --data.train "rows-*.csv" --data.max_memory_mb 1 \
        --trainer.max_steps 400 --trainer.default_root_dir "$@" | sed -nE 's/Submitted job ([0-9]+).*/\1/p'
}
pending() { [ "$(squeue --noheader --jobs "$job" --format %T)" = PENDING ]; }
interrupt() {
    scancel --signal=USR1 "$job"
    await pending
    echo "Requeued $1."
}
# SLURM would hold a requeued job back for two minutes.
restart() { scontrol update JobId="$job" StartTime=now; }

# There are enough rows that the ranks shard them, and build the search trees, together.
for seed in 0 1; do prospar generate gfunction --dim 2 --rows 3000000 --seed $seed --output rows-$seed.csv; done
job=$(submit interrupted --warning_seconds 2)
log=interrupted/slurm-$job.out

await compgen -G "interrupted/.partial-*"
interrupt "during sharding"
test -z "$(compgen -G 'interrupted/shards-*')"
restart

await grep --quiet --no-messages Trying "$log"
interrupt "during model selection"
test ! -e interrupted/checkpoints/last.ckpt
scontrol show job "$job" | grep -o 'Restarts=2'

# The warning above was too short for a job to save its training. This one gets the usual two minutes.
scancel "$job"
job=$(submit interrupted --resume)
log=interrupted/slurm-$job.out
await test -e interrupted/checkpoints/last.ckpt
interrupt "during training"
grep --quiet "saved at step" "$log"
restart

await test -e interrupted/model.ckpt
submit whole > /dev/null
await test -e whole/model.ckpt
scontrol show job "$job" | grep -o 'Restarts=1'
python - <<'PYTHON'
import torch

interrupted, whole = (torch.load(f"{run}/model.ckpt")["state_dict"] for run in ("interrupted", "whole"))
torch.testing.assert_close(interrupted, whole, rtol=0, atol=0)
print("The requeued job ended with exactly the weights of the uninterrupted one.")
PYTHON
