#!/bin/bash
# A stored pool of version 2 with every feature on opens whole, and goes on with its reshape. Its stored streams can be received.
fixture=$(realpath "$(dirname "$0")/../fixtures/version-2-features.tar.gz")
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/features.sh
source "$TESTS/features.sh"

verify_snapshots() {
    local name
    for name in first second; do
        manifest "mnt/.coopfs/snapshots/$name/source" | diff "notes/$name" - >&2 || fail "snapshot $name has changed"
    done
}

tar --extract --file "$fixture"
exits 0 healthy coopfs status pool
survives
survives 0 1 2
survives 3 7 10
rm pool/pool.json
coopfs recover pool pool/disk* >/dev/null
coopfs mount pool mnt
verify
verify_snapshots
describe_features | diff notes/features - >&2 || fail 'a feature has changed'
exits 1 'not permitted' rm mnt/source/immutable

exits 0 healthy coopfs reshape pool --limit 0
lose 1 6
exits 0 healthy coopfs repair pool
exits 0 'errors: 0' coopfs scrub pool
remount
verify
verify_snapshots
coopfs umount mnt
coopfs snapshot rollback pool first
coopfs mount pool mnt
manifest mnt/source | diff notes/first - >&2 || fail 'the rollback has gone wrong'
coopfs umount mnt

unset CREDENTIALS_DIRECTORY
rm -r pool
coopfs format pool --disks 4 >/dev/null
for name in first second; do coopfs receive pool <"streams/$name"; done
coopfs mount pool mnt
verify_snapshots
