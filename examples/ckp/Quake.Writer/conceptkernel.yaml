apiVersion: conceptkernel/v3
kernel_class: Quake.Writer
kernel_id: 72c239e6-42df-479d-9904-a3aa17b0cddf
bfo_type: BFO:0000040
namespace_prefix: Quake
type: agent

actions:
  unique:
    - {name: bulletin, access: anon, type: query}

edges:
  inbound:
    - {predicate: EXTENDS, source_kernel: Quake.Intake}
