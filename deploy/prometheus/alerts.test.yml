# promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: one replica's trouble is a warning, and the last one's is critical
    interval: 1m
    input_series:
      - { series: 'up{job="gatepass", instance="a"}', values: 1x30 }
      - { series: 'up{job="gatepass", instance="b"}', values: 1x4 0x25 }
      - { series: 'up{job="other", instance="c"}', values: 0x30 }
      - { series: 'gatepass_ready{component="edge", instance="a"}', values: 1x30 }
      - { series: 'gatepass_ready{component="registry", instance="a"}', values: 1x14 0x15 }
      - { series: 'gatepass_ready{component="registry", instance="b"}', values: 1x4 stale }
      - { series: 'gatepass_ready{component="transactions", instance="a"}', values: 1x30 }
      - { series: 'gatepass_ready{component="issuer", instance="a"}', values: 1x24 stale }
    alert_rule_test:
      - { eval_time: 9m, alertname: GatepassReplicaDown }
      - eval_time: 10m
        alertname: GatepassReplicaDown
        exp_alerts:
          - exp_labels: { severity: warning, job: gatepass, instance: b }
            exp_annotations: { summary: b does not answer. Read its log. }
      - { eval_time: 19m, alertname: GatepassReplicaNotReady }
      - eval_time: 20m
        alertname: GatepassReplicaNotReady
        exp_alerts:
          - exp_labels: { severity: warning, component: registry, instance: a }
            exp_annotations: { summary: registry on a is not ready. /readyz says why. }
      - { eval_time: 16m, alertname: GatepassComponentUnavailable }
      - eval_time: 27m
        alertname: GatepassComponentUnavailable
        exp_alerts:
          - exp_labels: { severity: critical, component: registry }
            exp_annotations: { summary: No replica of registry is ready. Run gatepass doctor. }
          - exp_labels: { severity: critical, component: issuer }
            exp_annotations: { summary: No replica of issuer is ready. Run gatepass doctor. }

  - name: a CA that stays down is named, and one that blinks is not
    interval: 1m
    input_series:
      - { series: 'gatepass_ca_up{ca="one:7512", instance="a"}', values: 0x10 }
      - { series: 'gatepass_ca_up{ca="two:7512", instance="a"}', values: 1x7 0x2 }
    alert_rule_test:
      - eval_time: 10m
        alertname: GatepassCaDown
        exp_alerts:
          - exp_labels: { severity: warning, ca: "one:7512", instance: a }
            exp_annotations: { summary: "The issuer on a cannot use the CA one:7512." }

  - name: broken PAM on every server is critical although the issuer is ready
    interval: 1m
    input_series:
      - { series: 'gatepass_ready{component="issuer", instance="a"}', values: 1x5 }
      - { series: 'gatepass_ca_up{ca="one:7512", instance="a"}', values: 0x5 }
      - { series: 'gatepass_ca_up{ca="two:7512", instance="a"}', values: 1 1 0x3 }
    alert_rule_test:
      - { eval_time: 3m, alertname: GatepassEveryCaDown }
      - eval_time: 4m
        alertname: GatepassEveryCaDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: The issuer on a has no CA that works. Read its log. }

  - name: one directory server that stays down is a warning, and the last one is critical
    interval: 1m
    input_series:
      - { series: 'gatepass_directory_up{server="ldaps://one", instance="a"}', values: 0x15 }
      - { series: 'gatepass_directory_up{server="ldaps://two", instance="a"}', values: 1x9 0x5 }
      - { series: 'gatepass_directory_up{server="ldaps://two", instance="b"}', values: 1x3 0 1x10 }
    alert_rule_test:
      - { eval_time: 4m, alertname: GatepassDirectoryDown }
      - eval_time: 12m
        alertname: GatepassDirectoryDown
        exp_alerts:
          - exp_labels: { severity: warning, server: "ldaps://one", instance: a }
            exp_annotations: { summary: "The issuer on a cannot use ldaps://one." }
      - { eval_time: 4m, alertname: GatepassEveryDirectoryDown }
      - { eval_time: 11m, alertname: GatepassEveryDirectoryDown }
      - eval_time: 12m
        alertname: GatepassEveryDirectoryDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: The issuer on a has no directory. Run gatepass doctor. }

  - name: one RADIUS server that stays down is a warning, and the last one is critical
    interval: 1m
    input_series:
      - { series: 'gatepass_radius_up{server="one:1812", instance="a"}', values: 0x15 }
      - { series: 'gatepass_radius_up{server="two:1812", instance="a"}', values: 1x9 0x5 }
      - { series: 'gatepass_radius_up{server="two:1812", instance="b"}', values: 1x3 0 1x10 }
    alert_rule_test:
      - { eval_time: 4m, alertname: GatepassRadiusDown }
      - eval_time: 12m
        alertname: GatepassRadiusDown
        exp_alerts:
          - exp_labels: { severity: warning, server: "one:1812", instance: a }
            exp_annotations: { summary: "The issuer on a cannot use the RADIUS server one:1812." }
      - { eval_time: 4m, alertname: GatepassEveryRadiusDown }
      - { eval_time: 11m, alertname: GatepassEveryRadiusDown }
      - eval_time: 12m
        alertname: GatepassEveryRadiusDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: The issuer on a has no RADIUS server. Run gatepass doctor. }

  - name: a held sweep is reported once for all issuers, until a sweep goes through
    interval: 1m
    input_series:
      - { series: 'gatepass_directory_sweep_held{instance="a"}', values: 0x4 1x4 0x5 }
      - { series: 'gatepass_directory_sweep_held{instance="b"}', values: 0x4 1x4 0x5 }
      - { series: 'gatepass_directory_sweep_held{instance="edge"}', values: 0x15 }
    alert_rule_test:
      - { eval_time: 4m, alertname: GatepassDirectorySweepHeld }
      - eval_time: 5m
        alertname: GatepassDirectorySweepHeld
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Too many users seem to have left the directory. Run gatepass alert list.
      - { eval_time: 10m, alertname: GatepassDirectorySweepHeld }

  - name: sweeps that have stopped are reported, though only at a site with a directory
    interval: 1m
    input_series:
      - { series: 'gatepass_directory_swept_timestamp_seconds{instance="a"}', values: 600x200 }
      - { series: 'gatepass_directory_up{instance="a", server="ldap"}', values: 1x100 }
    alert_rule_test:
      - { eval_time: 80m, alertname: GatepassDirectoryNotSwept }
      - eval_time: 90m
        alertname: GatepassDirectoryNotSwept
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: No sweep of the directory has gone through for an hour. Read the issuer's log.
      - { eval_time: 150m, alertname: GatepassDirectoryNotSwept }

  - name: every bad answer from a CA is reported, the first one too
    interval: 1m
    input_series:
      - { series: 'gatepass_requests_total{outcome="ca_misbehaved"}', values: _x5 1x34 2x10 }
    alert_rule_test:
      - { eval_time: 4m, alertname: GatepassCaMisbehaved }
      - eval_time: 6m
        alertname: GatepassCaMisbehaved
        exp_alerts: &misbehaved
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A CA's answer failed the issuer's checks. Read the issuer's log.
      - { eval_time: 30m, alertname: GatepassCaMisbehaved }
      - { eval_time: 45m, alertname: GatepassCaMisbehaved, exp_alerts: *misbehaved }

  - name: our failures count, and the callers' mistakes do not
    interval: 1m
    input_series:
      - { series: 'gatepass_requests_total{component="edge", outcome="200"}', values: 0+90x20 }
      - { series: 'gatepass_requests_total{component="edge", outcome="503"}', values: 0+10x20 }
      - { series: 'gatepass_requests_total{component="admin-ui", outcome="403"}', values: 0+9x20 }
      - series: gatepass_requests_total{component="issuer", outcome="wrong_password"}
        values: 0+50x20
      - series: gatepass_requests_total{component="issuer", outcome="provider_unreachable"}
        values: 0+1x20
    alert_rule_test:
      - { eval_time: 9m, alertname: GatepassErrors }
      - eval_time: 15m
        alertname: GatepassErrors
        exp_alerts:
          - exp_labels: { severity: critical, component: edge }
            exp_annotations: { summary: edge fails 10% of its requests. }
      - { eval_time: 9m, alertname: GatepassProviderUnreachable }
      - eval_time: 15m
        alertname: GatepassProviderUnreachable
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The issuer cannot reach an OpenID provider. Check the firewall's list of them.

  - name: a slow database is reported, and a slow sign-in is not
    interval: 1m
    input_series:
      - series: gatepass_request_duration_seconds_bucket{component="registry", le="1.5"}
        values: 0+1x20
      - series: gatepass_request_duration_seconds_bucket{component="registry", le="+Inf"}
        values: 0+9x20
      - series: gatepass_request_duration_seconds_bucket{component="transactions", le="0.1"}
        values: 0+9x20
      - series: gatepass_request_duration_seconds_bucket{component="transactions", le="+Inf"}
        values: 0+9x20
      - series: gatepass_request_duration_seconds_bucket{component="issuer", le="1.5"}
        values: 0+1x20
      - series: gatepass_request_duration_seconds_bucket{component="issuer", le="+Inf"}
        values: 0+9x20
    alert_rule_test:
      - eval_time: 15m
        alertname: GatepassSlow
        exp_alerts:
          - exp_labels: { severity: warning, component: registry }
            exp_annotations:
              summary: registry takes over a second to answer. Look at its database.

  - name: a certificate is reported at 21 days, and again at 3
    interval: 1m
    input_series:
      # 21 days and 3 days after the fifth minute.
      - series: gatepass_certificate_expiry_timestamp_seconds{file="far.pem", instance="a"}
        values: 1814700x10
      - series: gatepass_certificate_expiry_timestamp_seconds{file="near.pem", instance="a"}
        values: 259500x10
    alert_rule_test:
      - eval_time: 4m
        alertname: GatepassCertificateExpiring
        exp_alerts:
          - exp_labels: { severity: warning, file: near.pem, instance: a }
            exp_annotations: { summary: near.pem on a has under 21 days left. }
      - { eval_time: 4m, alertname: GatepassCertificateAboutToExpire }
      - eval_time: 6m
        alertname: GatepassCertificateAboutToExpire
        exp_alerts:
          - exp_labels: { severity: critical, file: near.pem, instance: a }
            exp_annotations: { summary: near.pem on a has under 3 days left. }

  - name: mail is stuck only if the outbox never empties
    interval: 1m
    input_series:
      - { series: gatepass_mail_waiting, values: 2x19 0 1x40 }
    alert_rule_test:
      - { eval_time: 45m, alertname: GatepassMailStuck }
      - eval_time: 55m
        alertname: GatepassMailStuck
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Mail has waited for 30 minutes. Run gatepass doctor on the registry's host.

  - name: one sign of tampering is reported for an hour, even from before the first scrape
    interval: 1m
    input_series:
      - { series: 'gatepass_tampering_total{rule="bad_seal", instance="a"}', values: 0x69 1x130 }
      - series: gatepass_tampering_total{rule="ledger_tampering", instance="b"}
        values: _x70 1x130
    alert_rule_test:
      - { eval_time: 65m, alertname: GatepassTampering }
      - eval_time: 75m
        alertname: GatepassTampering
        exp_alerts:
          - exp_labels: { severity: critical, rule: bad_seal }
            exp_annotations:
              summary: An issuer has reported bad_seal. Read its log, and run gatepass ledger verify.
          - exp_labels: { severity: critical, rule: ledger_tampering }
            exp_annotations:
              summary: An issuer has reported ledger_tampering. Read its log, and run gatepass ledger verify.
      - { eval_time: 140m, alertname: GatepassTampering }

  - name: the ledger is unsigned only if no issuer signs it
    interval: 1m
    input_series:
      - { series: 'gatepass_ledger_signed_timestamp_seconds{instance="edge"}', values: 0x30 }
      - series: gatepass_ledger_signed_timestamp_seconds{instance="issuer"}
        values: 0+60x10 600x20
    alert_rule_test:
      - { eval_time: 14m, alertname: GatepassLedgerUnsigned }
      - eval_time: 17m
        alertname: GatepassLedgerUnsigned
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The ledger is not being signed. Run gatepass doctor on an issuer's host.

  - name: a long revocation list is reported before servers refuse it
    interval: 1m
    input_series:
      - { series: 'gatepass_revoked_certificates{instance="a"}', values: 150000 150001 }
    alert_rule_test:
      - { eval_time: 0m, alertname: GatepassRevocationListLong }
      - eval_time: 1m
        alertname: GatepassRevocationListLong
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The revocation list has over 150,000 serials. Raise KRL_MAX_SERIALS on the SSH servers.

  - name: a clock that was doubted once is reported for ten minutes
    interval: 1m
    input_series:
      - { series: 'gatepass_clock_doubted{instance="a"}', values: 0 1 0x15 }
    alert_rule_test:
      - eval_time: 5m
        alertname: GatepassClockDoubted
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: A clock has jumped, or differs from that of a. Run gatepass alert list.
      - { eval_time: 13m, alertname: GatepassClockDoubted }

  - name: a token that stays away is reported
    interval: 1m
    input_series:
      - { series: 'gatepass_token_up{key="ssh-ca", instance="a"}', values: 1 0 1 0x5 }
    alert_rule_test:
      - { eval_time: 4m, alertname: GatepassTokenDown }
      - eval_time: 6m
        alertname: GatepassTokenDown
        exp_alerts:
          - exp_labels: { severity: critical, key: ssh-ca, instance: a }
            exp_annotations: { summary: The issuer on a cannot sign with ssh-ca. }
