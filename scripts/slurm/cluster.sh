# Source this to start a one-machine SLURM cluster on loopback, which stops with the shell.
# It needs root, the packages slurmctld, slurmd, slurm-client and munge, and `make setup`.
set -euo pipefail
PATH=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)/.venv/bin:$PATH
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
GresTypes=gpu
LaunchParameters=use_interactive_step
NodeName=$host NodeAddr=127.0.0.1 CPUs=4 Gres=gpu:a100:4
PartitionName=main Nodes=ALL Default=YES State=UP
CONF
# Four dummy GPUs. SLURM hands them out, and only looks at the files.
for i in 0 1 2 3; do mknod "gpu$i" c 1 3; done
echo "Name=gpu Type=a100 File=$dir/gpu[0-3] Flags=nvidia_gpu_env" > gres.conf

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
    for _ in $(seq 3000); do "$@" && return; sleep 0.2; done
    echo "Timed out waiting for: $*. The logs are in $dir." >&2
    exit 1
}
