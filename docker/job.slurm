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

# The model's time at the last checkpoint.
saved_time() {
  head -c 50000000 "$folder/checkpoint.vtu" 2>/dev/null | grep -a -m 1 -A 1 'Name="TimeValue"' | tail -n 1
}

resume=()
[ -e "$folder/checkpoint.vtu" ] && resume=(--resume)
before=$(saved_time)

# Keep --wall-time a little under --time above.
mpirun -n "$SLURM_NTASKS" fempop run "$scenario" -o "$folder" --no-plots \
  --wall-time "${WALL_TIME:-03:50:00}" "${resume[@]}"
status=$?

if [ "$status" = 3 ]; then # stopped, with more to do
  after=$(saved_time)
  if [ "${after:-0.0}" != "${before:-0.0}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Not requeued: this job saved no progress. Is the disk full, or the wall time too short?" >&2
  fi
elif [ "$status" = 0 ]; then
  fempop plot "$folder"
fi
exit "$status"
