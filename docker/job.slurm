#!/bin/bash
#SBATCH --job-name=fempop
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# A run that outlasts its allocation: sbatch docker/job.slurm SCENARIO FOLDER
# Activate the environment that has fempop first, or add the lines that do so here.
set -u
scenario=$1
folder=$2

resume=()
[ -e "$folder/checkpoint.vtu" ] && resume=(--resume)

# Keep --wall-time a little under --time above.
mpirun -n "$SLURM_NTASKS" fempop run "$scenario" -o "$folder" --no-plots \
  --wall-time "${WALL_TIME:-03:50:00}" "${resume[@]}"
status=$?

if [ "$status" = 3 ]; then # stopped in good order, with more to do
  scontrol requeue "$SLURM_JOB_ID"
elif [ "$status" = 0 ]; then
  fempop plot "$folder"
fi
exit "$status"
