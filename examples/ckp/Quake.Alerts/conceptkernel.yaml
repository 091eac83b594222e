apiVersion: conceptkernel/v3
kernel_class: Quake.Alerts
kernel_id: 06b63a38-dfae-4297-bff0-3676be445c97
bfo_type: BFO:0000040
namespace_prefix: Quake
type: node:cold

actions:
  unique:
    - {name: alert.assess, access: anon, type: query}
    - {name: alert.list, access: anon}

edges:
  inbound:
    - {predicate: TRIGGERS, source_kernel: Quake.Intake, trigger_action: alert.assess}
