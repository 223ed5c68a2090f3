#!/bin/bash
# Runs a command on a Ray cluster made of the job's nodes. With SARForge's environment active:
#
#   sbatch --nodes=2 --gpus-per-node=4 infra/slurm.sh \
#       python jobs/pretrain.py safe-distill --data URI --out URI \
#       cluster.workers=8 train.batch=2048
#
#SBATCH --job-name=sarforge
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail

if [[ $# -eq 0 || -z ${SLURM_JOB_ID:-} ]]; then
    echo "Usage: sbatch --nodes=N --gpus-per-node=G infra/slurm.sh COMMAND..." >&2
    exit 2
fi

# Other users share the network. The token stays in the environment, and off every command line.
RAY_AUTH_TOKEN=$(python -c "import secrets; print(secrets.token_hex(32))")
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

head=$SLURMD_NODENAME
head_ip=$(getent ahostsv4 "$head" | awk '!/^127\./ && !found++ { print $1 }')
# Some hosts know their own name only as a loopback address.
head_ip=${head_ip:-$(hostname -I | cut -d " " -f 1)}
address=$head_ip:6379

# Waits up to five minutes for $1 nodes. A job can then see all the GPUs and folders it has.
await_nodes() {
    timeout 300 python - "$address" "$1" <<'PYTHON' && return
import socket, sys, time
import ray

host, port = sys.argv[1].split(":")
while socket.socket().connect_ex((host, int(port))):
    time.sleep(1)
ray.init(address=sys.argv[1], logging_level="ERROR")
while sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[2]):
    time.sleep(1)
PYTHON
    echo "Fewer than $1 nodes joined $address. Their logs are above." >&2
    exit 1
}

# Slurm ends these steps when the script ends. Each has all of its node's CPUs and GPUs.
srun --whole --nodes=1 --ntasks=1 --nodelist="$head" \
    ray start --block --head --node-ip-address="$head_ip" --port=6379 &
await_nodes 1
if ((others = SLURM_JOB_NUM_NODES - 1)); then
    srun --whole --nodes="$others" --ntasks="$others" --exclude="$head" --kill-on-bad-exit=0 \
        ray start --block --address="$address" &
    await_nodes "$SLURM_JOB_NUM_NODES"
fi

# Near the time limit the run is told to save. Once it has, or after 90 s, the job goes back in the
# queue, and then resumes from its last checkpoint.
requeue() {
    kill -TERM "$driver"
    timeout 90 tail --pid="$driver" -f /dev/null || true
    scontrol requeue "$SLURM_JOB_ID"
}
trap requeue USR1
RAY_ADDRESS=$address "$@" &
driver=$!
wait "$driver"
