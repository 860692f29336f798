version: "2"
run:
  tests: true
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    # Imports point down the tables of docs/architecture.md. Each rule lists all
    # that a package may import from this module.
    depguard:
      rules:
        admin:
          list-mode: lax
          files: ["**/internal/admin/**", "!$test"]
          deny: &module [{pkg: kwise/, desc: against the direction of imports in docs/architecture.md}]
          allow: [kwise/internal/config, kwise/internal/text, kwise/proxy$, kwise/balancer, kwise/stats, kwise/hashfam]
        config:
          list-mode: lax
          files: ["**/internal/config/**", "!$test"]
          deny: *module
          allow: [kwise/internal/disk, kwise/internal/state, kwise/internal/text, kwise/proxy$, kwise/balancer, kwise/stats, kwise/hashfam]
        state:
          list-mode: lax
          files: ["**/internal/state/**", "!$test"]
          deny: *module
          allow: [kwise/internal/disk, kwise/internal/text, kwise/balancer]
        handover:
          list-mode: lax
          files: ["**/internal/{handover,disk}/**", "!$test"]
          deny: *module
        loadtest:
          list-mode: lax
          files: ["${base-path}/loadtest/**", "!$test"]
          deny: *module
          allow: [kwise/internal/text, kwise/loadtest, kwise/balancer, kwise/stats, kwise/hashfam]
        proxy:
          list-mode: lax
          files: ["${base-path}/proxy/*.go", "!$test"]
          deny: *module
          allow: [kwise/internal/disk, kwise/internal/text, kwise/proxy/internal, kwise/balancer, kwise/stats]
        front:
          list-mode: lax
          files: ["**/proxy/internal/front/**", "!$test"]
          deny: *module
          allow: [kwise/proxy/internal/forward, kwise/proxy/internal/route, kwise/proxy/internal/fault, kwise/proxy/internal/http2, kwise/proxy/internal/http1, kwise/proxy/internal/sock, kwise/proxy/internal/alarm, kwise/proxy/internal/memory]
        forward:
          list-mode: lax
          files: ["**/proxy/internal/forward/**", "!$test"]
          deny: *module
          allow: [kwise/balancer, kwise/proxy/internal/broadcast, kwise/proxy/internal/cachestatus, kwise/proxy/internal/upstream, kwise/proxy/internal/route, kwise/proxy/internal/accesslog, kwise/proxy/internal/fault, kwise/proxy/internal/http2, kwise/proxy/internal/http1, kwise/proxy/internal/sock, kwise/proxy/internal/alarm, kwise/stats, kwise/proxy/internal/memory]
        broadcast:
          list-mode: lax
          files: ["**/proxy/internal/broadcast/**", "!$test"]
          deny: *module
          allow: [kwise/balancer, kwise/proxy/internal/upstream, kwise/proxy/internal/fault, kwise/proxy/internal/http1]
        upstream:
          list-mode: lax
          files: ["**/proxy/internal/upstream/**", "!$test"]
          deny: *module
          allow: [kwise/balancer, kwise/proxy/internal/cachestatus, kwise/proxy/internal/discovery, kwise/proxy/internal/fault, kwise/proxy/internal/http2, kwise/proxy/internal/http1, kwise/proxy/internal/sock, kwise/proxy/internal/alarm, kwise/stats]
        route:
          list-mode: lax
          files: ["**/proxy/internal/route/**", "!$test"]
          deny: *module
          allow: [kwise/proxy/internal/fault, kwise/proxy/internal/http1]
        cachestatus:
          list-mode: lax
          files: ["**/proxy/internal/cachestatus/**", "!$test"]
          deny: *module
          allow: [kwise/proxy/internal/http1, kwise/stats]
        discovery:
          list-mode: lax
          files: ["**/proxy/internal/discovery/**", "!$test"]
          deny: *module
        certs:
          list-mode: lax
          files: ["**/proxy/internal/certs/**", "!$test"]
          deny: *module
          allow: [kwise/internal/disk, kwise/internal/text, kwise/proxy/internal/alarm]
        accesslog:
          list-mode: lax
          files: ["**/proxy/internal/accesslog/**", "!$test"]
          deny: *module
          allow: [kwise/internal/spool, kwise/proxy/internal/fault, kwise/proxy/internal/http1]
        fault:
          list-mode: lax
          files: ["**/proxy/internal/fault/**", "!$test"]
          deny: *module
        http2:
          list-mode: lax
          files: ["**/proxy/internal/http2/**", "!$test"]
          deny: *module
          allow: [kwise/proxy/internal/http1, kwise/proxy/internal/sock, kwise/proxy/internal/alarm, kwise/proxy/internal/memory]
        http1:
          list-mode: lax
          files: ["**/proxy/internal/http1/**", "!$test"]
          deny: *module
          allow: [kwise/proxy/internal/sock, kwise/proxy/internal/memory]
        sock:
          list-mode: lax
          files: ["**/proxy/internal/sock/**", "!$test"]
          deny: *module
          allow: [kwise/proxy/internal/alarm]
        memory:
          list-mode: lax
          files: ["**/proxy/internal/memory/**", "!$test"]
          deny: *module
        alarm:
          list-mode: lax
          files: ["**/proxy/internal/alarm/**", "!$test"]
          deny: *module
        new-room:
          list-mode: lax
          files: ["**/proxy/internal/**", "!$test", "!**/proxy/internal/{front,forward,broadcast,upstream,route,cachestatus,discovery,certs,accesslog,fault,http2,http1,memory,sock,alarm}/**"]
          deny: *module
        balancer:
          list-mode: lax
          files: ["${base-path}/balancer/**", "!$test"]
          deny: *module
          allow: [kwise/internal/text, kwise/stats, kwise/hashfam]
        stats:
          list-mode: lax
          files: ["${base-path}/stats/**", "!$test"]
          deny: *module
          allow: [kwise/internal/text, kwise/hashfam]
        hashfam:
          list-mode: lax
          files: ["${base-path}/hashfam/**", "!$test"]
          deny: *module
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
