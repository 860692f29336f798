# promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a breach fires and clears, and hot keys do not fire
    interval: 1m
    input_series:
      - {series: 'kwise_windows_total{instance="a",pool="web",verdict="breach"}', values: 0x9 1x30}
      - {series: 'kwise_windows_total{instance="a",pool="web",verdict="hot_keys"}', values: 0+1x40}
    alert_rule_test:
      - {alertname: KwiseBreach, eval_time: 9m}
      - alertname: KwiseBreach
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web, verdict: breach}
            exp_annotations:
              summary: A backend of pool web on a passed its load limit.
              description: The seed is a rare one, or keys were chosen against it. Run "kwise reseed".
      - {alertname: KwiseBreach, eval_time: 30m}

  - name: a lasting disagreement fires, but not a reseed seen late or another fleet
    interval: 1m
    input_series:
      - {series: 'kwise_seed_info{job="k",instance="a",pool="web",fingerprint="01"}', values: 1x20}
      - {series: 'kwise_seed_info{job="k",instance="b",pool="web",fingerprint="02"}', values: 1x20}
      - {series: 'kwise_seed_info{job="k",instance="a",pool="api",fingerprint="03"}', values: 1x9 stale}
      - {series: 'kwise_seed_info{job="k",instance="a",pool="api",fingerprint="04"}', values: _x10 1x10}
      - {series: 'kwise_seed_info{job="k",instance="b",pool="api",fingerprint="03"}', values: 1x11 stale}
      - {series: 'kwise_seed_info{job="k",instance="b",pool="api",fingerprint="04"}', values: _x12 1x8}
      - {series: 'kwise_seed_info{job="other",instance="c",pool="api",fingerprint="05"}', values: 1x20}
    alert_rule_test:
      - {alertname: KwiseSeedDisagreement, eval_time: 9m}
      - alertname: KwiseSeedDisagreement
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: k, pool: web}
            exp_annotations:
              summary: Replicas route pool web with 2 different seeds.
              description: Compare their secrets, schedules and clocks. "kwise stats" with every admin address names the odd one.

  - name: a backend that keeps being ejected fires, but not one ejection or a drain
    interval: 1m
    input_series:
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="dead",state="ejected"}', values: 1 0 1 0 1 0 1 0}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="dead",state="down"}', values: 0x7}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="blip",state="ejected"}', values: 1 0x6}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="idle",state="draining"}', values: 1x7}
    alert_rule_test:
      - {alertname: KwiseBackendDown, eval_time: 4m}
      - alertname: KwiseBackendDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web, backend: dead}
            exp_annotations:
              summary: Backend dead of pool web is down, as seen from a.
              description: Its keys go to the other backends until it recovers.

  - name: a pool that is all down or empty fires, but not one with a backend left
    interval: 1m
    input_series:
      - {series: 'kwise_pool_backends{instance="a",pool="web"}', values: 1x3}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="x",state="up"}', values: 0x3}
      - {series: 'kwise_pool_backends{instance="a",pool="empty"}', values: 0x3}
      - {series: 'kwise_pool_backends{instance="a",pool="api"}', values: 2x3}
      - {series: 'kwise_backend_state{instance="a",pool="api",backend="x",state="up"}', values: 0x3}
      - {series: 'kwise_backend_state{instance="a",pool="api",backend="y",state="slow_start"}', values: 1x3}
    alert_rule_test:
      - alertname: KwisePoolDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: web}
            exp_annotations:
              summary: Pool web on a is down.
              description: No backend is in service, or nearly every request fails. "kwise stats" says which.
          - exp_labels: {severity: critical, instance: a, pool: empty}
            exp_annotations:
              summary: Pool empty on a is down.
              description: No backend is in service, or nearly every request fails. "kwise stats" says which.

  - name: a dead pool whose last backend is still up fires once, and clears
    interval: 1m
    input_series:
      - {series: 'kwise_pool_backends{instance="a",pool="web"}', values: 1x6}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="x",state="up"}', values: 1 1 1 0 1 1 1}
      - {series: 'kwise_finding{instance="a",pool="web",kind="pool_down",severity="critical"}', values: 1x3 stale}
    alert_rule_test:
      - {alertname: KwisePoolDown, eval_time: 0m}
      - &down
        alertname: KwisePoolDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: web}
            exp_annotations:
              summary: Pool web on a is down.
              description: No backend is in service, or nearly every request fails. "kwise stats" says which.
      - {<<: *down, eval_time: 3m}
      - {alertname: KwisePoolDown, eval_time: 5m}

  - name: many errors fire and clear, but not a small share, a quiet pool or an idle one
    interval: 1m
    input_series:
      - {series: 'kwise_responses_total{instance="a",pool="web",class="2xx"}', values: 0+300x20}
      - {series: 'kwise_responses_total{instance="a",pool="web",class="5xx"}', values: 0+100x10 1000x9}
      - {series: 'kwise_responses_total{instance="a",pool="api",class="2xx"}', values: 0+5000x20}
      - {series: 'kwise_responses_total{instance="a",pool="api",class="5xx"}', values: 0+100x20}
      - {series: 'kwise_responses_total{instance="a",pool="quiet",class="2xx"}', values: 0+3x20}
      - {series: 'kwise_responses_total{instance="a",pool="quiet",class="5xx"}', values: 0+1x20}
      - {series: 'kwise_responses_total{instance="a",pool="idle",class="5xx"}', values: 50x20}
    alert_rule_test:
      - {alertname: KwiseErrors, eval_time: 4m}
      - alertname: KwiseErrors
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: web}
            exp_annotations:
              summary: Pool web on a answers 25% of its requests with a 5xx.
              description: '"kwise stats" says whether one backend is to blame.'
      - {alertname: KwiseErrors, eval_time: 16m}

  - name: a failing backend fires through a change of severity and clears, but not a blip
    interval: 1m
    input_series:
      - {series: 'kwise_finding{instance="a",pool="web",kind="backend_failing",backend="x",severity="warning"}', values: 1x1 stale}
      - {series: 'kwise_finding{instance="a",pool="web",kind="backend_failing",backend="x",severity="critical"}', values: _x2 1x3 stale}
      - {series: 'kwise_finding{instance="a",pool="web",kind="backend_failing",backend="blip",severity="critical"}', values: _x2 1 stale}
    alert_rule_test:
      - {alertname: KwiseBackendFailing, eval_time: 2m}
      - alertname: KwiseBackendFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web, backend: x}
            exp_annotations:
              summary: Backend x of pool web fails far more than the others, as seen from a.
              description: It still gets its keys. Check its logs, or take it out with "kwise drain".
      - {alertname: KwiseBackendFailing, eval_time: 8m}

  - name: a slow backend has its own alert, and uneven load fires while it moves between backends
    interval: 1m
    input_series:
      - {series: 'kwise_finding{instance="a",pool="web",kind="backend_slow",backend="x",severity="warning"}', values: 1x20}
      - {series: 'kwise_finding{instance="a",pool="web",kind="uneven",backend="x",severity="warning"}', values: 1x7 stale}
      - {series: 'kwise_finding{instance="a",pool="web",kind="uneven",backend="y",severity="warning"}', values: _x8 1x12}
    alert_rule_test:
      - {alertname: KwiseBackendSlow, eval_time: 9m}
      - alertname: KwiseBackendSlow
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web, backend: x}
            exp_annotations:
              summary: Backend x of pool web is far slower than the others, as seen from a.
              description: It still gets its keys. Check its machine, or take it out with "kwise drain".
      - {alertname: KwiseFinding, eval_time: 14m}
      - alertname: KwiseFinding
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web, kind: uneven}
            exp_annotations:
              summary: Pool web on a has the finding uneven.
              description: '"kwise stats" says how much, and what to do.'

  - name: a failed reload fires until a good one
    interval: 1m
    input_series:
      - {series: 'kwise_config_last_reload_successful{instance="a"}', values: 1 0x7 1x3}
    alert_rule_test:
      - alertname: KwiseReloadFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a refused its new config.
              description: The previous one is still in force, but a restart may fail. The log gives the line and the cause.
      - {alertname: KwiseReloadFailed, eval_time: 10m}

  - name: lookups that keep failing fire, but not a single failure
    interval: 1m
    input_series:
      - {series: 'kwise_discovery_last_lookup_successful{instance="a",pool="web"}', values: 0x11}
      - {series: 'kwise_discovery_last_lookup_successful{instance="a",pool="api"}', values: 1x10 0}
    alert_rule_test:
      - alertname: KwiseDiscoveryFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web}
            exp_annotations:
              summary: DNS lookups for pool web on a fail or come back empty.
              description: The last good set of backends is still in use.

  - name: a missed purge fires, and clears by itself
    interval: 1m
    input_series:
      - {series: 'kwise_broadcast_misses_total{instance="a",pool="web"}', values: 0x4 1x20}
    alert_rule_test:
      - {alertname: KwisePurgeMissed, eval_time: 4m}
      - alertname: KwisePurgeMissed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web}
            exp_annotations:
              summary: A backend of pool web missed a purge from a while it was out.
              description: If it kept its cache, it will serve the old copy when it returns. The log names the backend.
      - {alertname: KwisePurgeMissed, eval_time: 24m}

  - name: a certificate fires near its end, but not a short one that is about to be renewed
    interval: 1m
    input_series:
      - {series: 'kwise_certificate_start_timestamp_seconds{instance="a",certificate="long"}', values: -6912000+0x20}
      - {series: 'kwise_certificate_expiry_timestamp_seconds{instance="a",certificate="long"}', values: 864600+0x20}
      - {series: 'kwise_certificate_start_timestamp_seconds{instance="a",certificate="short"}', values: -345600+0x20}
      - {series: 'kwise_certificate_expiry_timestamp_seconds{instance="a",certificate="short"}', values: 172800+0x20}
      - {series: 'kwise_certificate_last_update_successful{instance="a",certificate="long"}', values: 0x20}
      - {series: 'kwise_certificate_last_update_successful{instance="a",certificate="short"}', values: 1x10 0x9}
    alert_rule_test:
      - alertname: KwiseCertificateExpiring
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, certificate: long}
            exp_annotations:
              summary: The certificate long on a expires in 10d 0h 0m 0s.
              description: Replace its files, or see in the log why ACME does not renew it.
      - alertname: KwiseCertificateFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, certificate: long}
            exp_annotations:
              summary: The certificate long on a cannot be reread, obtained or renewed.
              description: The previous one, if there is one, is still in use. "kwise stats" gives the cause.

  - name: short memory fires once for a replica, and not for a spike
    interval: 1m
    input_series:
      - {series: 'kwise_finding{instance="a",pool="web",kind="memory_short",severity="warning"}', values: 1x20}
      - {series: 'kwise_finding{instance="a",pool="api",kind="memory_short",severity="warning"}', values: 1x20}
      - {series: 'kwise_finding{instance="b",pool="web",kind="memory_short",severity="warning"}', values: _x18 1x2}
    alert_rule_test:
      - alertname: KwiseMemoryShort
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Clients of a hold most of limits.memory.
              description: Transfers are slowed, and stalled ones ended. The log names clients under memory_limit. If they are ordinary, raise the limit or add a replica.
      - alertname: KwiseFinding
        eval_time: 20m
