#!/usr/bin/env bash
# Starts a one-machine SLURM cluster on loopback, submits a two-rank job, sends it the time-limit
# signal, and checks that it requeues and ends with the weights of an uninterrupted job.
# Run as root, with the packages slurmctld, slurmd, slurm-client and munge, after `make setup`.
set -euo pipefail
PATH=$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH
dir=$(mktemp -d)
host=$(hostname -s)
cd "$dir"
chmod 755 .
mkdir state spool

export SLURM_CONF=$dir/slurm.conf MASTER_ADDR=127.0.0.1 GLOO_SOCKET_IFNAME=lo
cat > slurm.conf <<CONF
ClusterName=prospar
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$dir/munge.socket
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
# No cgroups or accounting, so that this also runs in a container.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=$host NodeAddr=127.0.0.1 CPUs=4
PartitionName=main Nodes=ALL Default=YES State=UP
CONF

stop() {
    scancel --partition=main 2>/dev/null || true
    for file in "$dir"/*.pid; do kill "$(cat "$file")" 2>/dev/null || true; done
}
trap stop EXIT
mungekey --create --keyfile="$dir/munge.key"
munged --force --key-file="$dir/munge.key" --socket="$dir/munge.socket" --pid-file="$dir/munged.pid" \
    --log-file="$dir/munged.log" --seed-file="$dir/munge.seed"
slurmctld
slurmd

await() {
    for _ in $(seq 600); do "$@" && return; sleep 1; done
    echo "Timed out waiting for: $*. The logs are in $dir." >&2
    exit 1
}
submit() {
    prospar submit --tasks_per_node 2 --cpus_per_task 1 --time 30 --data.train rows.csv \
        --model.recipe axes --model.num_experts 128 --model.num_inducing 8 --data.batch_size 256 \
        --trainer.max_steps 600 --trainer.default_root_dir "$1" | sed -E 's/Submitted job ([0-9]+).*/\1/'
}
pending() { [ "$(squeue --noheader --jobs "$1" --format %T)" = PENDING ]; }

prospar generate gfunction --dim 3 --rows 5000 --output rows.csv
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
