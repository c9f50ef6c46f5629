#!/bin/bash
# Each long task can be listed, paused, resumed, limited and cancelled.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

state_is() { [[ $(coopfs task list pool --json | jq -r ".[] | select(.task == \"$1\").state") == "$2" ]]; }
task() { coopfs task "$1" pool "${@:2}" >/dev/null; }

stands_still() {
    local filter=".progress[] | select(.task == \"$1\").done" before
    before=$(field "$filter")
    sleep 1
    [[ -n $before && $(field "$filter") == "$before" ]]
}

# begin TASK COMMAND...: starts it slowly, and returns once it runs.
begin() {
    coopfs "${@:2}" --limit 100K >/dev/null 2>complaint &
    command=$!
    eventually state_is "$1" running
}

# steer TASK COMMAND...: it makes no headway while it is paused, and ends once it is let go.
steer() {
    begin "$@"
    task pause "$1"
    task limit "$1" 0
    state_is "$1" paused
    holds 'any(.warnings[]; .code == "task_paused")'
    eventually stands_still "$1"
    kill -0 "$command"
    task resume "$1"
    wait "$command"
    task limit "$1" default
    state_is "$1" ''
}

cancel() {
    begin "$@"
    task cancel "$1" 2>/dev/null
    ! wait "$command" || fail "$1 was not cancelled"
    grep -q cancelled complaint
}

coopfs format pool --disks 7 -n 6 >/dev/null
coopfs mount pool mnt --no-repair
fill 90000000
exits 0 'no task' coopfs task list mnt
exits 2 'possible values' coopfs task pause mnt recover

cancel scrub scrub mnt
holds '.scrub.current == null and .scrub.last == null'
steer scrub scrub mnt
cancel copy replace mnt 1 pool/unused
holds '.replacements == []'
steer copy replace mnt 1 pool/new
cancel remove remove mnt 2
steer remove remove mnt 2
coopfs add mnt pool/{more,most} >/dev/null
steer rebalance rebalance mnt
steer reshape reshape mnt -n 7

# A copy that is paused does not keep its disk from being rebuilt, and a refused command resumes nothing.
remount --repair-delay 0.1
task pause copy
exits 1 'no disk of the pool' coopfs replace mnt 99 pool/other
state_is copy paused
begin copy replace mnt 3 pool/other
task pause copy
task limit repair 0
mv pool/disk3 away && touch pool/disk3
eventually is '.state == "healthy" and .replacements == []'
wait "$command"
task resume copy
remount --no-repair

# A repair that is cancelled stays paused, also in the next mount.
lose 0
cancel repair repair mnt
remount --repair-delay 0.1 2>/dev/null
sleep 2
holds '.state == "degraded" and .next.command[1:3] == ["task", "resume"]'
coopfs umount mnt
exits 3 degraded coopfs scrub pool
task limit repair 1G
task resume repair
state_is repair waiting
coopfs mount pool mnt 2>/dev/null
await_healthy
same "$(coopfs task list mnt --json | jq '.[].limit_bytes_per_second')" 1000000000
verify
