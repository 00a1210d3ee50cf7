#!/bin/bash
# GNU parallel. Add --sshlogin and --workdir to use several machines that share a file system.
parallel fipde sweep liquidation --grid k2=0:1:8 --out results/costs --threads 1 --shard {}/4 ::: 0 1 2 3
fipde collect results/costs
