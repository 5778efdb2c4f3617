# shellcheck shell=bash disable=SC2154  # common.sh is sourced first
# A one-node SLURM cluster on 127.0.0.1 that lives in the folder `scratch` until the shell exits.

daemons=()

# wait_for SECONDS COMMAND...
wait_for() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.1
    done
}

free_ports() {
    "$python" -c '
import socket
servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in servers))'
}

write_configuration() {
    local controller_port node_port user
    read -r controller_port node_port < <(free_ports)
    user=$(id -un)
    cat >"$SLURM_CONF" <<CONF
ClusterName=parfem
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
SlurmUser=$user
SlurmdUser=$user
AuthInfo=socket=$scratch/munge.socket,cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
MailProg=/bin/true
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
SlurmctldLogFile=$scratch/slurmctld.log
SlurmdLogFile=$scratch/slurmd.log
NodeName=$node NodeAddr=127.0.0.1 CPUs=2
PartitionName=local Nodes=$node Default=YES State=UP
CONF
}

start_daemon() {
    # In a session of its own, a daemon outlives a Ctrl-C long enough to cancel the jobs.
    setsid "$@" >"$scratch/$1.out" 2>&1 </dev/null &
    daemons=("$!" "${daemons[@]}")
}

is_idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }
has_no_jobs() { [[ -z $(squeue --noheader 2>/dev/null) ]]; }

start_cluster() {
    PATH=$PATH:/usr/sbin
    local program address
    for program in munged slurmctld slurmd sbatch; do
        command -v "$program" >/dev/null || refuse "$program is missing. On Debian: apt-get" \
            "install --no-install-recommends slurmctld slurmd slurm-client munge libpmix-dev"
    done
    node=$(hostname -s)
    # The daemons listen on the address of the machine's name.
    read -r address _ < <(getent ahostsv4 "$(hostname)") || true
    [[ $address == 127.0.0.1 ]] || refuse "the name $(hostname) must stand for 127.0.0.1, not" \
        "${address:-nothing}. Run this in a container or namespace whose host name is localhost."

    scratch=$(mktemp -d)
    trap stop_cluster EXIT
    trap 'exit 130' INT TERM
    unset "${!SLURM_@}" "${!SBATCH_@}" "${!SQUEUE_@}" "${!SCANCEL_@}"
    export SLURM_CONF=$scratch/slurm.conf OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_mpi_yield_when_idle=1 # the daemons share the cores
    chmod 755 "$scratch"
    mkdir "$scratch/state" "$scratch/spool"
    (umask 077 && head -c 128 /dev/urandom >"$scratch/munge.key")
    write_configuration

    start_daemon munged --foreground --key-file="$scratch/munge.key" \
        --socket="$scratch/munge.socket" --pid-file="$scratch/munge.pid" \
        --seed-file="$scratch/munge.seed"
    if wait_for 10 test -S "$scratch/munge.socket"; then
        start_daemon slurmctld -D
        start_daemon slurmd -D -N "$node"
        wait_for 30 is_idle && return
    fi
    tail -n 15 -- "$scratch"/*.out >&2
    refuse "the cluster did not start"
}

stop_cluster() {
    local daemon
    if ((${#daemons[@]} == 3)); then
        scancel --partition=local 2>/dev/null || true
        wait_for 40 has_no_jobs || say "some jobs did not end"
    fi
    for daemon in "${daemons[@]}"; do
        kill "$daemon" 2>/dev/null || true
        wait "$daemon" || true
    done
    rm -rf -- "$scratch"
}
