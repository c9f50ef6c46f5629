#!/bin/bash
# The kernel keeps listings, and with noxattr asks for no extended attribute. Neither hides a change or loses anything.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
mkdir -p mnt/source/big mnt/shared
touch mnt/source/big/{1..2000}
setfattr --name user.colour --value red mnt/source/big/1
setfacl --modify u:56:rwx,d:u:56:r,d:o::rwx mnt/shared mnt/source/big
coopfs umount mnt

# requests COMMAND...: about how many the daemon answers meanwhile.
requests() {
    local before
    before=$(from_proc io syscw)
    "$@" >/dev/null
    echo $(($(from_proc io syscw) - before))
}
# is_few LIMIT COMMAND...: background work may add to any one count.
is_few() { (($(requests "${@:2}") < $1)); }
ask_each() { getfattr --name user.none mnt/source/big/* 2>/dev/null || true; }
list_often() { for _ in {1..20}; do ls -f mnt/source/big; done; }

coopfs mount pool mnt
(($(requests ask_each) >= 2000)) || fail 'requests are not counted'
# Each of these listings would take over ten replies.
eventually is_few 120 list_often
# A listing that begins in the cache leaves out later entries too.
python3 - <<'END'
import os
with os.scandir("mnt/source/big") as entries:
    next(entries)
    open("mnt/source/big/late", "w").close()
    assert sum(1 for _ in entries) == 1999
os.unlink("mnt/source/big/late")
END
manifest mnt/source >expected
coopfs umount mnt

coopfs mount pool mnt -o noxattr
eventually is_few 500 ask_each
exits 1 'not supported' getfattr --name user.colour mnt/source/big/1
exits 1 'not supported' setfattr --name user.colour --value blue mnt/source/big/1
exits 1 'not supported' setfattr --remove user.colour mnt/source/big/1
exits 1 'not supported' setfacl --modify u:57:r mnt/source/big/2
(umask 027 && touch mnt/masked mnt/shared/masked)
same "$(stat --format %a mnt/masked mnt/shared/masked)" $'640\n640'
cp -a mnt/source/big mnt/copy
coopfs mount pool mnt -o remount,ro
exits 1 'not supported' getfattr --name user.colour mnt/source/big/1
remount
verify
attributes=$(getfattr --dump --match - mnt/shared/masked mnt/copy mnt/copy/1)
same "$attributes" ''

# A receive changes directories without the kernel.
coopfs format backup --disks 8 >/dev/null
mkdir other
coopfs mount backup other
coopfs snapshot create mnt first
coopfs send mnt first | coopfs receive other
names() { (cd "$1" && find . | sort); }
same "$(names other)" "$(names mnt)"
mv mnt/source/big/{7,seven} && mv mnt/copy mnt/shared/ && rm mnt/masked
coopfs snapshot create mnt second
coopfs send mnt second --since first | coopfs receive other
same "$(names other)" "$(names mnt)"
same "$(ls other/.coopfs/snapshots)" $'first\nsecond'
coopfs umount other
