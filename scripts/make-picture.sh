#!/bin/bash
# Rebuilds two of eight disks, and draws what `status --watch` shows halfway as docs/rebuild.svg. Needs root.
# COOPFS can name a binary to use.
[[ -v IN_PRIVATE ]] || IN_PRIVATE=1 exec unshare --mount --propagation private "$0"
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

[[ -v COOPFS ]] || build
picture=$PWD/docs/rebuild.svg
# Only this script sees it.
mount -t tmpfs -o size=2G tmpfs /srv
cd /srv
mkdir files
"$COOPFS" format pool --disks 8 >/dev/null
"$COOPFS" mount pool files --repair-limit 30M
trap '"$COOPFS" umount /srv/files' EXIT
head -c 900M /dev/urandom >files/video
sync files
rm -r pool/disk{1,6}
until { "$COOPFS" status pool --json || true; } | jq --exit-status 'any(.progress[]; .percent >= 55)' >/dev/null; do
    ((SECONDS < 3600)) || exit 1
    sleep 0.2
done

# One frame, without the table of disks.
{ timeout 0.7 "$COOPFS" status files --watch || true; } | sed '/^slot /,/^$/d; s/&/\&amp;/g; s/</\&lt;/g; s/>/\&gt;/g' | awk '
    { lines[NR] = $0 }
    END {
        while (lines[NR] == "") NR--
        printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"760\" height=\"%d\" xml:space=\"preserve\"", 18 * NR + 42
        print " font-family=\"DejaVu Sans Mono, Menlo, Consolas, monospace\" font-size=\"13\">"
        print "<rect width=\"100%\" height=\"100%\" rx=\"6\" fill=\"#1e2127\"/>"
        print "<text x=\"14\" y=\"26\" fill=\"#98c379\">$ coopfs status files --watch</text>"
        for (at = 1; at <= NR; at++) {
            colour = lines[at] ~ /^(state|traffic):|=&gt;/ ? "#e5c07b" : "#dcdfe4"
            printf "<text x=\"14\" y=\"%d\" fill=\"%s\">%s</text>\n", 26 + 18 * at, colour, lines[at]
        }
        print "</svg>"
    }' >"$picture"
