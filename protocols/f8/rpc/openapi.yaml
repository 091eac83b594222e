openapi: 3.0.3
info:
  title: f8
  version: v1
  description: >-
    The verbs of the f8 daemon and its instances. NATS request and reply is the canonical
    transport: send an Envelope to the operation's x-nats-subject. Over HTTP the body is the
    payload, or if it has a `payload` key, an Envelope whose missing fields are filled in.
    Every response is the reply envelope. Credentials count only where the daemon has auth on.
servers:
  - {url: "http://127.0.0.1:8080", description: "The gateway, at its usual address"}
tags:
  - {name: daemon, description: "Operations with x-f8-lease need a ping from the same client first"}
  - {name: instance}
paths:
  /ping:
    post:
      operationId: ping
      summary: Take or renew the lease, and learn what the daemon can do
      tags: [daemon]
      x-nats-subject: f8.master.ping
      x-nats-timeout-ms: 1000
      security: [clientKey: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/PingRequest"}}}}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Pong"}}}}
        default: {$ref: "#/components/responses/Error"}
  /config/apply:
    post:
      operationId: applyConfig
      summary: Apply a graph, or a diff, across instances
      tags: [daemon]
      x-nats-subject: f8.master.config.apply
      x-nats-timeout-ms: 3000
      x-f8-lease: true
      security: [clientKey: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/ConfigRequest"}}}}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Versions"}}}}
        default: {$ref: "#/components/responses/Error"}
  /snapshot:
    post:
      operationId: snapshot
      summary: The graph across all instances
      tags: [daemon]
      x-nats-subject: f8.master.snapshot
      x-nats-timeout-ms: 2000
      x-f8-lease: true
      security: [clientKey: []]
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Snapshot"}}}}
        default: {$ref: "#/components/responses/Error"}
  /registry/register:
    post:
      operationId: registerService
      summary: Become an instance
      tags: [daemon]
      x-nats-subject: f8.master.registry.register
      x-nats-timeout-ms: 2000
      security: [joinKey: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/RegisterRequest"}}}}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Registered"}}}}
        default: {$ref: "#/components/responses/Error"}
  /registry/unregister:
    post:
      operationId: unregisterService
      summary: Leave, which deletes the instance's bucket
      tags: [daemon]
      x-nats-subject: f8.master.registry.unregister
      x-nats-timeout-ms: 2000
      security: [instanceToken: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/UnregisterRequest"}}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /registry/token:
    post:
      operationId: getToken
      summary: An instance's newest token
      tags: [daemon]
      x-nats-subject: f8.master.registry.token
      x-nats-timeout-ms: 1000
      x-f8-lease: true
      security: [clientKey: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /registry/rotate:
    post:
      operationId: rotateToken
      summary: Trade the newest token for a new one
      tags: [daemon]
      x-nats-subject: f8.master.registry.rotate
      x-nats-timeout-ms: 1000
      security: [joinKey: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/RotateRequest"}}}}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/graph/apply:
    parameters: &instance
      - &slug {name: serviceSlug, in: path, required: true, example: f8_engine, schema: {$ref: "#/components/schemas/Slug"}}
      - &id {name: instanceId, in: path, required: true, example: a, schema: {$ref: "#/components/schemas/InstanceId"}}
    post:
      operationId: applyGraph
      summary: Apply a diff, or a whole subgraph, between two ticks
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.graph.apply
      x-nats-timeout-ms: 2000
      security: [instanceToken: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/GraphRequest"}}}}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Committed"}}}}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/graph/snapshot:
    parameters: *instance
    post:
      operationId: snapshotGraph
      summary: The instance's subgraph
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.graph.snapshot
      x-nats-timeout-ms: 2000
      security: [instanceToken: []]
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/GraphSnapshot"}}}}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/setState:
    parameters: *instance
    post:
      operationId: setState
      summary: Write one state key
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.setState
      x-nats-timeout-ms: 1000
      security: [instanceToken: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/StateRequest"}}}}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Committed"}}}}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/state/snapshot:
    parameters: *instance
    post:
      operationId: snapshotState
      summary: All published state
      tags: [instance]
      x-nats-subject: f8.state.{instanceId}.snapshot
      x-nats-timeout-ms: 1000
      security: [instanceToken: []]
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/StateSnapshot"}}}}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/status:
    parameters: *instance
    post:
      operationId: getStatus
      summary: The lifecycle status and the last error
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.status
      x-nats-timeout-ms: 1000
      security: [instanceToken: []]
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/catalog:
    parameters: *instance
    post:
      operationId: getCatalog
      summary: The operator templates
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.catalog
      x-nats-timeout-ms: 1000
      security: [instanceToken: []]
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Catalog"}}}}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/cmd/activate:
    parameters: *instance
    post:
      operationId: activate
      summary: Start ticking
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.cmd.activate
      x-nats-timeout-ms: 2000
      security: [instanceToken: []]
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/cmd/deactivate:
    parameters: *instance
    post:
      operationId: deactivate
      summary: Stop ticking
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.cmd.deactivate
      x-nats-timeout-ms: 2000
      security: [instanceToken: []]
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/cmd/terminate:
    parameters: *instance
    post:
      operationId: terminate
      summary: Unregister and end
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.cmd.terminate
      x-nats-timeout-ms: 2000
      security: [instanceToken: []]
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /instances/{serviceSlug}/{instanceId}/cmd/{command}:
    parameters:
      - *slug
      - *id
      - {name: command, in: path, required: true, schema: {$ref: "#/components/schemas/Id"}}
    post:
      operationId: runCommand
      summary: Run a command of the service, or of one of its nodes
      tags: [instance]
      x-nats-subject: f8.{serviceSlug}.{instanceId}.cmd.{command}
      x-nats-timeout-ms: 2000
      security: [instanceToken: []]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/CommandRequest"}}}}
      responses:
        "200": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/CommandResult"}}}}
        default: {$ref: "#/components/responses/Error"}
components:
  securitySchemes:
    clientKey: {type: http, scheme: bearer, description: "The daemon's client key"}
    joinKey: {type: http, scheme: bearer, description: "The daemon's join key"}
    instanceToken: {type: http, scheme: bearer, description: "From register, or from getToken"}
  requestBodies:
    Empty: {content: {application/json: {schema: {type: object}}}}
  responses:
    Done: {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Reply"}}}}
    Error:
      description: >-
        400 invalid, 401 unauthorized, 404 not-found, 409 conflict, 500 internal, 503 unavailable
        or 504 timeout. Retry only the last two, with the same msgId.
      content:
        application/json:
          schema:
            allOf: [{$ref: "#/components/schemas/Reply"}, {required: [errorCode, errorMessage]}]
  schemas:
    Envelope:
      type: object
      required: [msgId, traceId, clientId, hop, ts, apiVersion, payload]
      properties:
        msgId: {type: string, format: uuid}
        traceId: {type: string, format: uuid}
        clientId: {type: string, minLength: 1, maxLength: 256}
        hop: {type: integer, minimum: 0, maximum: 8}
        ts: {type: string, format: date-time}
        apiVersion: {type: string, enum: [v1]}
        payload: {type: object}
        headers: {type: object, additionalProperties: {type: string}}
    Reply:
      allOf:
        - $ref: "#/components/schemas/Envelope"
        - required: [status]
          properties:
            status: {type: string, enum: [ok, error]}
            errorCode:
              type: string
              enum: [invalid, unauthorized, not-found, conflict, internal, unavailable, timeout]
            errorMessage: {type: string}

    # Names and small values
    Slug: {type: string, pattern: "^[a-z0-9_-]+$", maxLength: 64}
    InstanceId: {type: string, pattern: "^[A-Za-z0-9]{1,32}$"}
    Id: {type: string, pattern: "^[A-Za-z0-9_-]+$", maxLength: 100}
    Revision: {type: integer, minimum: 0}
    Revisions: {type: object, additionalProperties: {$ref: "#/components/schemas/Revision"}}
    Mode: {type: string, enum: [patch, replace]}
    Objects: {type: array, items: {type: object}}

    # Graphs
    Slot:
      type: object
      description: A port, or with `access`, a state field
      required: [name, type]
      properties:
        name: {type: string}
        type: {type: string, enum: [bool, int, float, string, object, enum]}
        access: {type: string, enum: [rw, ro, wo, init]}
    Slots: {type: array, items: {$ref: "#/components/schemas/Slot"}}
    Node:
      type: object
      required: [id, instanceId]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        instanceId: {$ref: "#/components/schemas/InstanceId"}
        operator: {type: string, description: A canonicalId; none where id is the instanceId}
        state: {type: object}
        addState: {$ref: "#/components/schemas/Slots"}
        addInPorts: {$ref: "#/components/schemas/Slots"}
        addOutPorts: {$ref: "#/components/schemas/Slots"}
    Edge:
      type: object
      required: [edgeId, from, fromPort, to, toPort, kind]
      properties:
        edgeId: {$ref: "#/components/schemas/Id"}
        from: {$ref: "#/components/schemas/Id"}
        fromPort: {type: string}
        to: {$ref: "#/components/schemas/Id"}
        toPort: {type: string}
        kind: {type: string, enum: [data, state]}
        scope: {type: string, enum: [intra, cross]}
        strategy: {type: string, enum: [latest, average, hold, repeat, interpolate]}
        queueSize: {type: integer, minimum: 1, maximum: 1000000}
        timeoutMs: {type: integer, minimum: 0}
    Op:
      type: object
      required: [op]
      properties:
        op:
          type: string
          enum: [addNode, removeNode, addEdge, removeEdge, addPort, removePort, addState, removeState]
        node: {$ref: "#/components/schemas/Node"}
        edge: {$ref: "#/components/schemas/Edge"}
        id: {$ref: "#/components/schemas/Id"}
        edgeId: {$ref: "#/components/schemas/Id"}
        direction: {type: string, enum: [in, out]}
        port: {$ref: "#/components/schemas/Slot"}
        field: {$ref: "#/components/schemas/Slot"}
        name: {type: string}
    Graph:
      type: object
      description: A whole graph has nodes and edges, and a diff has ops
      properties:
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
        edges: {type: array, items: {$ref: "#/components/schemas/Edge"}}
        ops: {type: array, items: {$ref: "#/components/schemas/Op"}}
    Subgraph:
      allOf:
        - $ref: "#/components/schemas/Graph"
        - properties:
            ports: {$ref: "#/components/schemas/Objects"}
            halfEdges: {$ref: "#/components/schemas/Objects"}
            permissions: {type: object}

    # The payloads of requests
    PingRequest:
      type: object
      properties:
        requestedProfile: {type: string}
        takeover: {type: boolean, description: Evict the holder of the lease}
      example: {takeover: false}
    ConfigRequest:
      type: object
      required: [graph, configVersion]
      properties:
        graph: {$ref: "#/components/schemas/Graph"}
        configVersion: {type: string, description: From snapshot; empty before any graph}
        mode: {$ref: "#/components/schemas/Mode"}
      example:
        configVersion: ""
        mode: replace
        graph: {nodes: [{id: c, instanceId: a, operator: demo.counter}], edges: []}
    RegisterRequest:
      type: object
      required: [manifest]
      properties:
        manifest:
          type: object
          description: The service's profile
          required: [schemaVersion, serviceSlug, label, state]
          properties:
            schemaVersion: {type: string, enum: [f8service/1]}
            serviceSlug: {$ref: "#/components/schemas/Slug"}
            label: {type: string}
            state: {$ref: "#/components/schemas/Slots"}
        instanceId: {$ref: "#/components/schemas/InstanceId"}
        manifestHash: {type: string}
        starting: {type: boolean, description: "It counts only once it answers $SRV.PING"}
      example:
        manifest: {schemaVersion: f8service/1, serviceSlug: lamp, label: Lamp, state: []}
    UnregisterRequest:
      type: object
      required: [serviceSlug, instanceId]
      properties:
        serviceSlug: {$ref: "#/components/schemas/Slug"}
        instanceId: {$ref: "#/components/schemas/InstanceId"}
    TokenRequest:
      type: object
      required: [instanceId]
      properties:
        instanceId: {$ref: "#/components/schemas/InstanceId"}
      example: {instanceId: a}
    RotateRequest:
      type: object
      required: [instanceId]
      properties:
        instanceId: {$ref: "#/components/schemas/InstanceId"}
        token: {type: string, description: "The newest token, even if expired; none in dev mode"}
    GraphRequest:
      type: object
      required: [graph, expectedRevision]
      properties:
        graph: {$ref: "#/components/schemas/Subgraph"}
        expectedRevision: {$ref: "#/components/schemas/Revision"}
        mode: {$ref: "#/components/schemas/Mode"}
      example:
        expectedRevision: 0
        mode: patch
        graph: {ops: [{op: addNode, node: {id: c, instanceId: a, operator: demo.counter}}]}
    StateRequest:
      type: object
      required: [key, value]
      properties:
        key: {type: string, description: "state/FIELD or state/NODE/FIELD"}
        value: {}
        expectedRevision: {$ref: "#/components/schemas/Revision"}
      example: {key: state/c/step, value: 2}
    CommandRequest:
      type: object
      properties:
        params: {type: object}
        nodeId: {type: string, description: "For a command of this node's operator"}

    # Replies
    Pong:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [capabilities, profile, leaseTtlMs]
              properties:
                capabilities: {type: object, required: [playback, libmpv, nats, features]}
                profile: {type: object, required: [mode, platform, hardware]}
                leaseTtlMs: {type: integer}
    Versions:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [configVersion, revisions]
              properties:
                configVersion: {type: string}
                revisions: {$ref: "#/components/schemas/Revisions"}
    Snapshot:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [graph, configVersion, revisions, instances]
              properties:
                graph: {$ref: "#/components/schemas/Graph"}
                configVersion: {type: string}
                revisions: {$ref: "#/components/schemas/Revisions"}
                instances:
                  type: array
                  items: {type: object, required: [instanceId, serviceSlug, kvBucket, responsive]}
    Registered:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [instanceId, kvBucket]
              properties:
                instanceId: {$ref: "#/components/schemas/InstanceId"}
                kvBucket: {type: string}
                token: {type: string, description: Absent in dev mode}
                expiresAt: {type: string, format: date-time}
    Token:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              properties:
                token: {type: string, description: Absent in dev mode}
                expiresAt: {type: string, format: date-time}
    Committed:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [revision]
              properties:
                revision: {$ref: "#/components/schemas/Revision"}
    GraphSnapshot:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [graph, revision]
              properties:
                graph: {$ref: "#/components/schemas/Subgraph"}
                revision: {$ref: "#/components/schemas/Revision"}
    StateSnapshot:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [state, revision]
              properties:
                state: {type: object}
                revision: {$ref: "#/components/schemas/Revision"}
    Status:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [summary]
              properties:
                summary: {type: object, required: [status, lastError, graphEtag, updatedAt]}
    Catalog:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              required: [operators]
              properties:
                operators: {$ref: "#/components/schemas/Objects"}
    CommandResult:
      allOf:
        - $ref: "#/components/schemas/Reply"
        - properties:
            payload:
              properties:
                result: {}
