#!/bin/sh
# Run a job unattended, and keep a log beside it. It prints only on failure, so cron mails only then.
#
#     30 2 * * *  DSPLINES=/opt/dsplines/.venv/bin/dsplines /opt/dsplines/workflows/nightly.sh /srv/survey/terrain.toml
#
# dsplines itself skips a job whose inputs have not changed, resumes one that was killed, and
# refuses to start while last night's is still running.
set -u

job=${1:?usage: nightly.sh JOB.toml [FLAG...]}
shift
log="${job%.toml}.log"

echo "== $(date '+%Y-%m-%d %H:%M:%S') $job" >>"$log"
"${DSPLINES:-dsplines}" run "$job" "$@" >>"$log" 2>&1
status=$?
if [ "$status" -ne 0 ]; then
    echo "dsplines ended with status $status. The end of $log:" >&2
    tail -n 20 "$log" >&2
fi
exit "$status"
