# shellcheck shell=bash
# Runs pjdfstest on ./mnt, which other users must be able to reach.

# pjdfstest DIRECTORY: that is on another filesystem.
pjdfstest() {
    cat >pjdfstest.toml <<'END'
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}

[settings]
naptime = 0.01
allow_remount = false
expected_failures = []

[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
END
    NO_COLOR=1 "$SUITES/pjdfstest" -c pjdfstest.toml -p "$WORK/mnt" -s "$1" >log 2>&1 ||
        fail "$(grep -v ' ok$' log)"
    echo "pjdfstest: $(tail -n 1 log)"
    grep -q ' 0 failed, 14 skipped, 384 passed' log
}
