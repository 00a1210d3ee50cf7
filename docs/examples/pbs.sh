#!/bin/bash
# PBS Pro: qsub pbs.sh, and when it has ended, fipde collect results/costs
# -V passes your environment on, so activate the one that has fipde before you submit.
#PBS -V
#PBS -J 0-3
#PBS -l select=1:ncpus=1:mem=1gb
#PBS -l walltime=00:30:00
cd "$PBS_O_WORKDIR" || exit
# PBS keeps the PATH of the submitting shell in a variable of its own.
PATH=$PBS_O_PATH:$PATH
exec fipde sweep liquidation --grid k2=0:1:8 --out results/costs --threads 1 --shard "$PBS_ARRAY_INDEX/4"
