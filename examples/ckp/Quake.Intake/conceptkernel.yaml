apiVersion: conceptkernel/v3
kernel_class: Quake.Intake
kernel_id: 4091a221-1668-48ef-9944-9efecfabc6d8
bfo_type: BFO:0000040
namespace_prefix: Quake
type: node:hot

actions:
  unique:
    - {name: quake.create, access: anon}

edges:
  outbound:
    - {predicate: TRIGGERS, target_kernel: Quake.Alerts, trigger_action: alert.assess}
    - predicate: EXTENDS
      target_kernel: Quake.Writer
      config:
        persona: newsreader
        constraints: {max_words: 30}
        actions:
          - {name: bulletin, access: anon}
