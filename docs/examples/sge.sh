#!/bin/bash
# Grid Engine: qsub sge.sh, and when it has ended, fipde collect results/costs
#$ -S /bin/bash
#$ -t 1-4
#$ -cwd -V -notify
# Grid Engine counts tasks from 1, and fipde counts shards from 0.
exec fipde sweep liquidation --grid k2=0:1:8 --out results/costs --threads 1 --shard "$((SGE_TASK_ID - 1))/4"
