#!/usr/bin/env bash
# Starts a fit in each of the ways that SLURM offers, and checks how many ranks and run folders result.
source "$(dirname "$0")/cluster.sh"
export OMP_NUM_THREADS=1
fit="prospar fit --data.train rows.csv --model.recipe axes --model.num_experts 8 --trainer.max_steps 20"

expect() {
    grep --quiet -- "$2" "$1" || { cat "$1"; echo "Missing from $dir/$1: $2" >&2; exit 1; }
    echo "$1: $2"
}

prospar generate gfunction --dim 2 --rows 500 --output rows.csv

salloc --ntasks 2 srun $fit > salloc.out 2>&1
expect salloc.out "Layout: 2 ranks"

sbatch --wait --ntasks 1 --gres gpu:4 --output one-task.out --wrap "$fit --trainer.devices 2"
expect one-task.out "Layout: 2 ranks"
expect one-task.out "There is a GPU, but"

script --quiet --command "srun --ntasks 2 --pty bash" shell.out <<< "$fit; exit" > /dev/null
expect shell.out "Finished"

sbatch --wait --array 1-2 --output "array-%a.out" --wrap "$fit"
ls runs/*/model.ckpt | wc -l > folders.out
expect folders.out "^5$"

prospar submit --data.train rows.csv --gpus_per_node a100:2 --cpus_per_task 1 --trainer.default_root_dir typed
await bash -c '[ -z "$(squeue --noheader)" ]'
cat typed/slurm-*.out > typed.out
expect typed.out "The accelerator is cuda, but"
