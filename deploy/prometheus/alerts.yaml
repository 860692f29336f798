# Replicas of one fleet are taken to share a "job" label.
groups:
  - name: kwise
    rules:
      - alert: KwiseBreach
        expr: increase(kwise_windows_total{verdict="breach"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A backend of pool {{ $labels.pool }} on {{ $labels.instance }} passed its load limit.
          description: The seed is a rare one, or keys were chosen against it. Run "kwise reseed".

      # Scrapes straddle each reseed, so a short disagreement is normal. Leave
      # out the pools that use reseed.candidates or reseed.on_breach.
      - alert: KwiseSeedDisagreement
        expr: count by (job, pool) (count by (job, pool, fingerprint) (kwise_seed_info)) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Replicas route pool {{ $labels.pool }} with {{ $value }} different seeds.
          description: Compare their secrets, schedules and clocks. "kwise stats" with every admin address names the odd one.

      # Without probes, a dead backend is let back in and ejected again every
      # few seconds. The range bridges the gaps.
      - alert: KwiseBackendDown
        expr: max without (state) (max_over_time(kwise_backend_state{state=~"down|ejected"}[2m])) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Backend {{ $labels.backend }} of pool {{ $labels.pool }} is down, as seen from {{ $labels.instance }}.
          description: Its keys go to the other backends until it recovers.

      # Without probes the last backend is never taken out, so the states alone
      # do not show a dead pool. They do serve for releases without findings.
      - alert: KwisePoolDown
        expr: >-
          max without (kind, severity, backend) (kwise_finding{kind="pool_down"}) or
          (kwise_pool_backends unless sum without (backend, state) (kwise_backend_state{state=~"up|slow_start"}) > 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} on {{ $labels.instance }} is down.
          description: No backend is in service, or nearly every request fails. "kwise stats" says which.

      # The second condition keeps a few failures in a quiet hour from paging.
      - alert: KwiseErrors
        expr: >-
          sum without (class) (rate(kwise_responses_total{class="5xx"}[5m]))
          / sum without (class) (rate(kwise_responses_total[5m])) > 0.05
          and sum without (class) (increase(kwise_responses_total{class="5xx"}[5m])) >= 10
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} on {{ $labels.instance }} answers {{ $value | humanizePercentage }} of its requests with a 5xx.
          description: '"kwise stats" says whether one backend is to blame.'

      - alert: KwiseBackendFailing
        expr: max without (kind, severity) (max_over_time(kwise_finding{kind="backend_failing"}[1m]))
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: Backend {{ $labels.backend }} of pool {{ $labels.pool }} fails far more than the others, as seen from {{ $labels.instance }}.
          description: It still gets its keys. Check its logs, or take it out with "kwise drain".

      - alert: KwiseBackendSlow
        expr: max without (kind, severity) (max_over_time(kwise_finding{kind="backend_slow"}[1m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Backend {{ $labels.backend }} of pool {{ $labels.pool }} is far slower than the others, as seen from {{ $labels.instance }}.
          description: It still gets its keys. Check its machine, or take it out with "kwise drain".

      # Every pool shows this finding.
      - alert: KwiseMemoryShort
        expr: max without (pool, kind, severity, backend) (kwise_finding{kind="memory_short"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Clients of {{ $labels.instance }} hold most of limits.memory.
          description: Transfers are slowed, and stalled ones ended. The log names clients under memory_limit. If they are ordinary, raise the limit or add a replica.

      # Every kind of finding that has no rule of its own.
      - alert: KwiseFinding
        expr: >-
          max without (severity, backend) (max_over_time(
          kwise_finding{kind!~"pool_down|errors|backend_(down|failing|slow)|breach|memory_short|reload_failed|discovery_failing"}[2m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} on {{ $labels.instance }} has the finding {{ $labels.kind }}.
          description: '"kwise stats" says how much, and what to do.'

      - alert: KwiseReloadFailed
        expr: kwise_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new config."
          description: The previous one is still in force, but a restart may fail. The log gives the line and the cause.

      - alert: KwiseDiscoveryFailing
        expr: kwise_discovery_last_lookup_successful == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: DNS lookups for pool {{ $labels.pool }} on {{ $labels.instance }} fail or come back empty.
          description: The last good set of backends is still in use.

      - alert: KwisePurgeMissed
        expr: increase(kwise_broadcast_misses_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A backend of pool {{ $labels.pool }} missed a purge from {{ $labels.instance }} while it was out.
          description: If it kept its cache, it will serve the old copy when it returns. The log names the backend.

      # The notice is shorter for a short life, which is renewed with a third left.
      - alert: KwiseCertificateExpiring
        expr: >-
          kwise_certificate_expiry_timestamp_seconds - time() <
          clamp_max((kwise_certificate_expiry_timestamp_seconds - kwise_certificate_start_timestamp_seconds) / 4, 14 * 86400)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The certificate {{ $labels.certificate }} on {{ $labels.instance }} expires in {{ $value | humanizeDuration }}.
          description: Replace its files, or see in the log why ACME does not renew it.

      - alert: KwiseCertificateFailing
        expr: kwise_certificate_last_update_successful == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The certificate {{ $labels.certificate }} on {{ $labels.instance }} cannot be reread, obtained or renewed.
          description: The previous one, if there is one, is still in use. "kwise stats" gives the cause.
