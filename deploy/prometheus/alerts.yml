# `critical` means that users are being turned away, or soon will be, or that a store may have
# been tampered with.
groups:
  - name: gatepass
    rules:
      - alert: GatepassReplicaDown
        expr: up{job="gatepass"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Read its log."

      - alert: GatepassReplicaNotReady
        expr: gatepass_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.component }} on {{ $labels.instance }} is not ready. /readyz says why."

      # A replica that is down exports nothing, so the components that must exist are named.
      - alert: GatepassComponentUnavailable
        expr: |
          (
               label_replace(vector(1), "component", "edge", "", "")
            or label_replace(vector(1), "component", "registry", "", "")
            or label_replace(vector(1), "component", "transactions", "", "")
            or label_replace(vector(1), "component", "issuer", "", "")
          ) unless on (component) gatepass_ready == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No replica of {{ $labels.component }} is ready. Run gatepass doctor."

      - alert: GatepassCaDown
        expr: gatepass_ca_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The issuer on {{ $labels.instance }} cannot use the CA {{ $labels.ca }}."

      # An issuer stays ready while its servers shake hands, even if their PAM is down.
      - alert: GatepassEveryCaDown
        expr: max by (instance) (gatepass_ca_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The issuer on {{ $labels.instance }} has no CA that works. Read its log."

      - alert: GatepassDirectoryDown
        expr: gatepass_directory_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The issuer on {{ $labels.instance }} cannot use {{ $labels.server }}."

      - alert: GatepassEveryDirectoryDown
        expr: max by (instance) (gatepass_directory_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The issuer on {{ $labels.instance }} has no directory. Run gatepass doctor."

      - alert: GatepassRadiusDown
        expr: gatepass_radius_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The issuer on {{ $labels.instance }} cannot use the RADIUS server {{ $labels.server }}."

      - alert: GatepassEveryRadiusDown
        expr: max by (instance) (gatepass_radius_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The issuer on {{ $labels.instance }} has no RADIUS server. Run gatepass doctor."

      # Those users are refused meanwhile, and none of them who has really left loses a grant.
      - alert: GatepassDirectorySweepHeld
        expr: max(gatepass_directory_sweep_held) == 1
        labels: { severity: critical }
        annotations:
          summary: Too many users seem to have left the directory. Run gatepass alert list.

      # Raise the hour if sweep_seconds is near it. An issuer that has never finished a sweep gives 0.
      - alert: GatepassDirectoryNotSwept
        expr: time() - max(gatepass_directory_swept_timestamp_seconds) > 3600 and on () gatepass_directory_up
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: No sweep of the directory has gone through for an hour. Read the issuer's log.

      # A counter first appears at 1, which increase() misses. The second half catches that.
      - alert: GatepassCaMisbehaved
        expr: |
          sum(increase(gatepass_requests_total{outcome="ca_misbehaved"}[15m])) > 0
          or count(
            gatepass_requests_total{outcome="ca_misbehaved"}
            unless last_over_time(gatepass_requests_total[1d] offset 15m)
          )
        labels: { severity: warning }
        annotations:
          summary: A CA's answer failed the issuer's checks. Read the issuer's log.

      # An issuer finds a cut ledger as it starts, before its first scrape. The second half catches that.
      - alert: GatepassTampering
        expr: |
          sum by (rule) (increase(gatepass_tampering_total[1h])) > 0
          or sum by (rule) (
            gatepass_tampering_total > 0 unless gatepass_tampering_total offset 1h
          )
        labels: { severity: critical }
        annotations:
          summary: "An issuer has reported {{ $labels.rule }}. Read its log, and run gatepass ledger verify."

      # Only an issuer sets it. At a site that does not seal, it stays at 0.
      - alert: GatepassLedgerUnsigned
        expr: time() - max(gatepass_ledger_signed_timestamp_seconds) > 60
        for: 4m
        labels: { severity: warning }
        annotations:
          summary: The ledger is not being signed. Run gatepass doctor on an issuer's host.

      - alert: GatepassTokenDown
        expr: gatepass_token_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The issuer on {{ $labels.instance }} cannot sign with {{ $labels.key }}."

      - alert: GatepassProviderUnreachable
        expr: sum(rate(gatepass_requests_total{outcome="provider_unreachable"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The issuer cannot reach an OpenID provider. Check the firewall's list of them.

      - alert: GatepassErrors
        expr: |
          sum by (component) (rate(gatepass_requests_total{outcome=~"5..|internal|unavailable"}[5m]))
            / sum by (component) (rate(gatepass_requests_total[5m])) > 0.05
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.component }} fails {{ $value | humanizePercentage }} of its requests."

      # The edge and the issuer are left out: a sign-in may wait for a second factor.
      - alert: GatepassSlow
        expr: |
          histogram_quantile(0.95, sum by (component, le) (
            rate(gatepass_request_duration_seconds_bucket{component=~"registry|transactions"}[5m])
          )) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.component }} takes over a second to answer. Look at its database."

      - alert: GatepassCertificateExpiring
        expr: gatepass_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} has under 21 days left."

      - alert: GatepassCertificateAboutToExpire
        expr: gatepass_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} has under 3 days left."

      # Servers refuse a list of more than 250,000, unless KRL_MAX_SERIALS is raised.
      - alert: GatepassRevocationListLong
        expr: max(gatepass_revoked_certificates) > 150000
        labels: { severity: warning }
        annotations:
          summary: The revocation list has over 150,000 serials. Raise KRL_MAX_SERIALS on the SSH servers.

      - alert: GatepassClockDoubted
        expr: max_over_time(gatepass_clock_doubted[10m]) == 1
        labels: { severity: warning }
        annotations:
          summary: "A clock has jumped, or differs from that of {{ $labels.instance }}. Run gatepass alert list."

      - alert: GatepassMailStuck
        expr: max(gatepass_mail_waiting) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Mail has waited for 30 minutes. Run gatepass doctor on the registry's host.
