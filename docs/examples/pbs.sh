#!/bin/bash
# PBS Pro: qsub pbs.sh, and when it has ended, fipde collect results/costs
#PBS -J 0-3
#PBS -l select=1:ncpus=1:mem=1gb
#PBS -l walltime=00:30:00
cd "$PBS_O_WORKDIR" || exit
exec fipde sweep liquidation --grid k2=0:1:8 --out results/costs --threads 1 --shard "$PBS_ARRAY_INDEX/4"
