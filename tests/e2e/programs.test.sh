#!/bin/bash
# git, SQLite, rsync, cp and tar, each checked after a remount and again after a rebuild.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_SYSTEM=/dev/null
export GIT_{AUTHOR,COMMITTER}_NAME=test GIT_{AUTHOR,COMMITTER}_EMAIL=test@example.invalid

sql() { sqlite3 -bail -cmd '.timeout 120000' -cmd 'PRAGMA mmap_size = 268435456' mnt/db "$@"; }

make_source() (
    mkdir -p source/shared/below
    cd source
    cp -a /usr/include/linux .
    random_file large 40000003
    ln large shared/hard
    ln -s $'nowhere\xff' link
    mkfifo fifo
    mknod device c 1 3
    echo odd >$'odd \xff\n\e[2J"\\name'
    echo far | dd of=sparse bs=1 seek=100000003 status=none
    setfacl --recursive --modify u:4001:rwX,d:g:4003:rx shared
    setfacl --modify g:4003:w fifo
    echo heir >shared/below/heir
    setfattr --name user.colour --value 0x00ff0a large shared
    setfattr --no-dereference --name trusted.mark --value 1 link
    cp /bin/true program
    chown 4001:4003 program
    chmod 6755 program
    setfattr --name security.capability --value 0x0100000200200000000000000000000000000000 program
    chmod 3775 shared
    touch --date='1969-07-20 20:17:40.123456789' sparse
)

use_git() {
    local part
    cp -a /usr/include/linux origin
    git init --quiet --initial-branch main origin
    for part in '[a-f]*' '[g-n]*' .; do
        git -C origin add "$part"
        git -C origin commit --quiet --message "$part"
    done
    git clone --quiet --no-local origin mnt/clone
    sed -i 's/define/undefine/' mnt/clone/net*/*.h
    git -C mnt/clone commit --quiet --all --message edit
    git -C mnt/clone gc --quiet --prune=now
    head=$(git -C mnt/clone rev-parse HEAD)
}

# Two writers at once, so that they depend on the locks and on the shared memory of the WAL.
use_sqlite() {
    local writer
    same "$(sql 'PRAGMA journal_mode = WAL; CREATE TABLE t(n, b); CREATE INDEX i ON t(n)')" \
        $'268435456\nwal'
    for writer in 1 2; do
        printf "BEGIN IMMEDIATE;
            INSERT INTO t SELECT value, randomblob(3000) FROM generate_series(1, 100);
            UPDATE t SET b = randomblob(2000) WHERE n = %d; COMMIT;\n" {1..50} | sql >"$writer.out" &
        children+=($!)
    done
    for writer in "${children[@]}"; do wait "$writer"; done
    children=()
    sql 'DELETE FROM t WHERE n > 90; VACUUM' >/dev/null
    digest=$(sql .sha3sum)
}

check() {
    local copy
    git -C mnt/clone fsck --full --strict --no-progress
    same "$(git -C mnt/clone rev-parse HEAD)$(git -C mnt/clone status --porcelain)" "$head"
    same "$(sql 'PRAGMA integrity_check; SELECT count(*) FROM t')" $'268435456\nok\n9000'
    same "$(sql .sha3sum)" "$digest"
    for copy in rsync cp tar; do
        same "$(rsync -aHAX --checksum --delete --modify-window=-1 --dry-run --itemize-changes \
            source/ "mnt/$copy/")" ''
    done
}

make_source
coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt -o allow_other
use_git
use_sqlite
rsync -aHAX --sparse source/ mnt/rsync/
cp -a mnt/rsync mnt/cp
mkdir mnt/tar
tar --create --format posix --sparse --acls --xattrs --directory mnt/cp . |
    tar --extract --warning no-timestamp --acls --xattrs --xattrs-include '*' --directory mnt/tar
same "$(du --apparent-size mnt/*/sparse | cut -f 1 | uniq)" 97657
(($(du --total mnt/*/sparse | tail -n 1 | cut -f 1) < 16)) || fail "a hole was filled"
check
remount -o allow_other
check

lose 1 6
eventually is '.state == "healthy" and .repair.cooperative.stripes > 0'
# With three others gone, every read depends on the rebuilt disks.
coopfs umount mnt
lose 0 2 3
rm -r pool/index
coopfs mount pool mnt -o allow_other --no-repair 2>/dev/null
cp mnt/db db
same "$(sqlite3 db 'PRAGMA integrity_check')" ok
exits 0 healthy coopfs repair pool
remount -o allow_other
check

# The dry run can fail.
setfattr --name user.colour --value other mnt/tar/large
if (check) 2>/dev/null; then fail "a changed attribute went unnoticed"; fi
