# Prometheus rules for coopfs. Name this file under `rule_files`, and scrape each mount's and each
# server's --metrics in a job called coopfs.
groups:
  - name: coopfs
    rules:
      - alert: CoopfsDown
        expr: up{job="coopfs"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The coopfs process at {{ $labels.instance }} does not answer."
      - alert: CoopfsDataUnreadable
        expr: coopfs_state{state=~"damaged|unavailable"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pool }} is {{ $labels.state }}. Run `coopfs status`."
      - alert: CoopfsNoRedundancy
        expr: coopfs_tolerance == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pool }} loses data if one more disk fails."
      - alert: CoopfsNotWritable
        expr: coopfs_writable == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pool }} takes no new data."
      - alert: CoopfsDegraded
        expr: coopfs_state{state="healthy"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} is not healthy. `coopfs status` says what to do."
      - alert: CoopfsWarning
        expr: coopfs_warning{code!="shared_device"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} warns of {{ $labels.code }}."
      - alert: CoopfsDiskErrors
        expr: increase(coopfs_disk_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} has had {{ $labels.kind }} errors."
      - alert: CoopfsDiskSlow
        expr: >
          rate(coopfs_disk_io_seconds_sum{operation="read"}[10m])
          / rate(coopfs_disk_io_operations_total{operation="read"}[10m]) > 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A read from {{ $labels.path }} takes over a second on average."
      - alert: CoopfsScrubOverdue
        expr: time() - coopfs_last_scrub_timestamp_seconds > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} has not been scrubbed for 45 days."
