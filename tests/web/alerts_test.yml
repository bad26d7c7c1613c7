rule_files: [../../examples/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy fleet that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="fleetlqr"}', values: 1x60 0 1x120}
      - {series: fleetlqr_last_save_age_seconds, values: 600x180}
      - {series: fleetlqr_last_pooling_age_seconds, values: 200000x180}
      - {series: fleetlqr_connected_members, values: 0x180}
      - {series: 'fleetlqr_certificate_expiry_seconds{certificate="ca"}', values: 9000000x180}
      - {series: 'fleetlqr_attention_members{reason="expiring"}', values: 0x180}
      - {series: 'fleetlqr_attention_members{reason="not_obeying"}', values: 0x60 1 0x120}
      - {series: fleetlqr_suspects, values: 0x60 1x5 0x120}
      - {series: fleetlqr_members, values: 10x180}
      - {series: fleetlqr_fallbacks_total, values: 500x60 0x120}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[3h])', eval_time: 3h, exp_samples: []}
  - name: everything is wrong
    interval: 1m
    input_series:
      - {series: 'up{job="fleetlqr"}', values: 0x180}
      - {series: fleetlqr_last_save_age_seconds, values: 0+60x180}
      - {series: fleetlqr_last_pooling_age_seconds, values: 90000+60x180}
      - {series: fleetlqr_connected_members, values: 3x180}
      - {series: 'fleetlqr_certificate_expiry_seconds{certificate="ca"}', values: 90000x180}
      - {series: 'fleetlqr_attention_members{reason="expiring"}', values: 1x180}
      - {series: 'fleetlqr_attention_members{reason="not_obeying"}', values: 1x180}
      - {series: fleetlqr_suspects, values: 1x180}
      - {series: fleetlqr_members, values: 10x180}
      - {series: fleetlqr_fallbacks_total, values: 0+1x180}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - {labels: '{alertname="FleetServerDown"}', value: 1}
          - {labels: '{alertname="FleetNotSaved"}', value: 1}
          - {labels: '{alertname="FleetNotPooling"}', value: 1}
          - {labels: '{alertname="FleetCertificateExpiring"}', value: 2}
          - {labels: '{alertname="FleetStopNotObeyed"}', value: 1}
          - {labels: '{alertname="FleetMembersSuspected"}', value: 1}
          - {labels: '{alertname="FleetFallingBack"}', value: 1}
