# shellcheck shell=bash
# For tests with buckets. Store N is a MinIO server, and ./storeN.env has its variables.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "${BASH_SOURCE[0]}")/cluster.sh"
PATH=$PATH:$SUITES/../minio/bin
needs minio
unset "${!AWS_@}"

readonly SECRET='hush/Hush+1234'
# A place in $servers, beyond those of the disks' servers.
readonly STORES=40

# request STORE METHOD PATH OPTION...
request() {
    curl --silent --fail --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 --user "tester:$SECRET" --request "$2" \
        --header 'x-amz-content-sha256: UNSIGNED-PAYLOAD' "http://$ADDRESS:$(port $((STORES + $1)))/$3" "${@:4}"
}

# start_stores STORE...
start_stores() {
    local store address
    for store; do
        address=$ADDRESS:$(port $((STORES + store)))
        printf 'AWS_ACCESS_KEY_ID=tester\nAWS_SECRET_ACCESS_KEY=%s\nAWS_ENDPOINT_URL=http://%s\n' "$SECRET" "$address" |
            install --mode 600 /dev/stdin "store$store.env"
        HOME=$WORK MINIO_UPDATE=off MINIO_BROWSER=off MINIO_ROOT_USER=tester MINIO_ROOT_PASSWORD=$SECRET \
            minio server "store$store" --address "$address" >>"store$store.log" 2>&1 &
        servers[STORES + store]=$!
    done
    for store; do eventually request "$store" GET '' >/dev/null; done
}

# make_buckets STORE NUMBER...: prints their addresses.
make_buckets() {
    local number
    for number in "${@:2}"; do
        request "$1" PUT "disk$number"
        echo "s3://disk$number/pool?env=store$1.env"
    done
}

# empty_bucket STORE NUMBER: a write that is under way can make either step fail.
empty_bucket() { eventually remake_bucket "$@"; }
remake_bucket() {
    request "$1" DELETE "disk$2" --header 'x-minio-force-delete: true' || true
    request "$1" PUT "disk$2"
}

# disk_io METRIC PORT LABELS: a sum over the disks that match.
disk_io() {
    curl --silent --fail --noproxy '*' "http://127.0.0.1:$2/metrics" |
        awk -v wanted="^coopfs_[a-z]*_io_$1.*${3:-}" '$0 ~ wanted {sum += $NF} END {printf "%d\n", sum}'
}
