openapi: 3.0.3
info:
  title: Foreshard
  version: "1"
  description: |
    The one HTTP API of the planner, which the commands and the console both use, and of ingest.
    `foreshard run` serves all of it. Within /v1, routes, fields and values may be added, and none is
    removed or changed in meaning.

    Loads are in accesses per second, and times in RFC 3339. A planner that stands by answers from the
    control log, but has no loads, forecasts or proposals.
servers:
  - {url: "http://127.0.0.1:7400", description: "The planner, or foreshard run"}
security: [{token: []}, {}]
tags:
  - {name: read, description: Needs the read token or the operate token.}
  - {name: operate, description: "Needs the operate token. Each action is recorded with its address and the name in the header Foreshard-User. After a 503 it may or may not have been taken."}
  - {name: ingest, description: Needs the ingest token or the operate token.}
  - {name: probe, description: "Served by every process, without a token."}

paths:
  /v1/status:
    get:
      tags: [read]
      operationId: getStatus
      summary: The fleet, each node's load and forecast, and the moves under way
      responses:
        "200": {description: The status., content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/load:
    get:
      tags: [read]
      operationId: getLoad
      summary: What each node has borne, and is forecast to
      parameters: [{$ref: "#/components/parameters/Step"}]
      responses:
        "200": {description: The loads., content: {application/json: {schema: {$ref: "#/components/schemas/Loads"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/heatmap:
    get:
      tags: [read]
      operationId: getHeatMap
      summary: The load of the key space over time, and its forecast
      description: Rows are by node unless slots is given. Each node's hottest slots have a row each, and the rest share one.
      parameters:
        - {$ref: "#/components/parameters/Step"}
        - {name: node, in: query, description: Only the slots that this node owns., schema: {type: string}}
        - {name: slots, in: query, description: "One range, to be cut into up to 128 rows.", schema: {type: string, example: 0-16383}}
      responses:
        "200": {description: The map., content: {application/json: {schema: {$ref: "#/components/schemas/HeatMap"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/hot:
    get:
      tags: [read]
      operationId: getHotKeys
      summary: The keys that are hot now
      parameters:
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 128}}
        - {name: all, in: query, description: "List the most used keys, hot or not.", schema: {type: boolean, default: false}}
      responses:
        "200": {description: "The keys, most used first.", content: {application/json: {schema: {$ref: "#/components/schemas/Hot"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/top:
    get:
      tags: [read]
      operationId: getTop
      summary: The hash tags, key patterns, keys, commands or clients that have used the nodes most in about 30 seconds
      parameters:
        - {name: by, in: query, schema: {type: string, enum: [tag, pattern, key, command, client], default: pattern}}
        - {name: sort, in: query, schema: {type: string, enum: [requests, cpu, network, memory], default: requests}}
        - {name: node, in: query, description: Count only this node's use., schema: {type: string}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 20}}
      responses:
        "200": {description: "The entries, greatest first.", content: {application/json: {schema: {$ref: "#/components/schemas/Top"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys:
    get:
      tags: [read]
      operationId: getKeys
      summary: The statistics of some keys, or of the most used
      parameters:
        - {name: key, in: query, description: Percent-encoded bytes. It may be repeated., schema: {type: array, maxItems: 1000, items: {type: string}}}
        - {name: limit, in: query, description: "How many to list, if no key is given.", schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
      responses:
        "200": {description: The statistics., content: {application/json: {schema: {$ref: "#/components/schemas/Keys"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/groups:
    get:
      tags: [read]
      operationId: getGroups
      summary: The slots that are most used together
      responses:
        "200": {description: Up to 20 groups., content: {application/json: {schema: {$ref: "#/components/schemas/Groups"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/models:
    get:
      tags: [read]
      operationId: getModels
      summary: How far the training of the key models has come
      responses:
        "200": {description: Both models., content: {application/json: {schema: {$ref: "#/components/schemas/Models"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/predict/reuse:
    post:
      tags: [read]
      operationId: predictReuse
      summary: How likely each key is to be used again
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [keys]
              properties:
                keys: {$ref: "#/components/schemas/AskedKeys"}
                within_seconds: {type: number, minimum: 0.001, maximum: 604800, default: 60}
                now: {$ref: "#/components/schemas/AskedTime"}
      responses:
        "200": {description: The forecast., content: {application/json: {schema: {$ref: "#/components/schemas/Reuse"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/predict/next:
    post:
      tags: [read]
      operationId: predictNext
      summary: The keys that may follow a sequence
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [sequence]
              properties:
                sequence: {$ref: "#/components/schemas/AskedKeys"}
                client: {type: string, enum: [any, read-heavy, mixed, write-heavy], default: any}
                limit: {type: integer, minimum: 1, default: 10}
      responses:
        "200": {description: "The keys, likeliest first.", content: {application/json: {schema: {$ref: "#/components/schemas/Next"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/stages:
    get:
      tags: [read]
      operationId: getStages
      summary: How many processes each stage has, and how far behind they are
      responses:
        "200": {description: As of up to 3 seconds ago., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Stage"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/actions:
    get:
      tags: [read]
      operationId: getActions
      summary: Who approved, cancelled or moved what, and when
      responses:
        "200": {description: "The last 200, newest first.", content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Action"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/control:
    get:
      tags: [read]
      operationId: getControl
      summary: The folded control log, for foreshard audit
      responses:
        "200": {description: "A stored format with a version of its own, whose fields are no part of this API.", content: {application/json: {schema: {type: object}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/openapi.yaml:
    get:
      tags: [read]
      operationId: getDescription
      summary: This file
      responses:
        "200": {description: The file., content: {application/yaml: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/plans:
    get:
      tags: [read]
      operationId: getPlans
      summary: The plan that waits for approval, then the approved ones, then those that came to nothing
      parameters:
        - {name: limit, in: query, description: The most plans of each status but running., schema: {type: integer, minimum: 1, maximum: 1000}}
      responses:
        "200": {description: Each kind newest first., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Plan"}}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      tags: [operate]
      operationId: move
      summary: Move slots to a node
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [slots, to]
              properties:
                slots: {$ref: "#/components/schemas/Ranges"}
                to: {type: string, description: "A node's name, or in a cluster its address or id."}
                force: {type: boolean, description: "Move keys whose dumps are incomplete, and trust replicas that cannot be reached."}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/plans/{id}:
    parameters: [{$ref: "#/components/parameters/Plan"}]
    get:
      tags: [read]
      operationId: getPlan
      summary: One plan, or a plan with just one of its moves
      responses:
        "200": {description: The plan., content: {application/json: {schema: {$ref: "#/components/schemas/Plan"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/plans/{id}/approve:
    parameters: [{$ref: "#/components/parameters/Plan"}]
    post:
      tags: [operate]
      operationId: approve
      summary: Carry out a proposal
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/plans/{id}/cancel:
    parameters: [{$ref: "#/components/parameters/Plan"}]
    post:
      tags: [operate]
      operationId: cancel
      summary: Stop the moves that have not switched, or dismiss a proposal
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/plans/{id}/rollback:
    parameters: [{$ref: "#/components/parameters/Plan"}]
    post:
      tags: [operate]
      operationId: rollback
      summary: Undo the moves that are in their grace period, or in a cluster those that have ended
      requestBody:
        content:
          application/json:
            schema: {type: object, properties: {force: {type: boolean, description: "If the owner is dead or has lost its data, return to the copy as it is."}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/plans/{id}/finish:
    parameters: [{$ref: "#/components/parameters/Plan"}]
    post:
      tags: [operate]
      operationId: finish
      summary: End the grace period, and delete the old copy
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/pause:
    post:
      tags: [operate]
      operationId: pause
      summary: Hold all moves where they are
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/resume:
    post:
      tags: [operate]
      operationId: resume
      summary: Let paused moves go on
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}

  /v1/prefixes/add:
    post:
      tags: [operate]
      operationId: addPrefixes
      summary: Bring the keys of each prefix into one slot, which gives the control log version 2
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [prefixes], properties: {prefixes: {type: array, description: Each as in --colocate., items: {type: string}}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/prefixes/remove:
    post:
      tags: [operate]
      operationId: removePrefixes
      summary: Spread the keys of each prefix over the nodes again
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [prefixes], properties: {prefixes: {type: array, description: Each as in --colocate., items: {type: string}}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/home:
    post:
      tags: [operate]
      operationId: goHome
      summary: Keep a twemproxy pool's slots at home, and move there those that are in no other move
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/home/leave:
    post:
      tags: [operate]
      operationId: leaveHome
      summary: Let a twemproxy pool's slots leave home again
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}

  /v1/nodes:
    post:
      tags: [operate]
      operationId: addNode
      summary: Join an empty node, and move its share of the slots to it
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [node], properties: {node: {type: string, description: As in --node., example: "c=10.0.0.3:6379/weight=2"}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/nodes/{id}/set:
    parameters: [{$ref: "#/components/parameters/Node"}]
    post:
      tags: [operate]
      operationId: setNode
      summary: Change a node's weight, zone, rack, requests, cpu, memory, network or draining
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [attributes], properties: {attributes: {type: array, items: {type: string, example: requests=80000}}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/nodes/{id}/drain:
    parameters: [{$ref: "#/components/parameters/Node"}]
    post:
      tags: [operate]
      operationId: drainNode
      summary: Move all of a node's slots away
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/nodes/{id}/replace:
    parameters: [{$ref: "#/components/parameters/Node"}]
    post:
      tags: [operate]
      operationId: replaceNode
      summary: Point a node's name at a replica that has been promoted, or at a Sentinel service
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                addr: {type: string}
                node: {type: string, description: "In place of addr, NAME=SERVICE/sentinel=HOST:PORT. It turns the control log to version 2."}
                force: {type: boolean, description: Take a server that cannot show that it has replicated from this fleet.}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/nodes/{id}/accept-replicas:
    parameters: [{$ref: "#/components/parameters/Node"}]
    post:
      tags: [operate]
      operationId: acceptReplicas
      summary: Forget a standalone node's missing replicas, and trust those that cannot be reached
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Error"}}
  /v1/nodes/{id}/remove:
    parameters: [{$ref: "#/components/parameters/Node"}]
    post:
      tags: [operate]
      operationId: removeNode
      summary: Take out a node that is empty or dead
      description: If it owns slots, nothing is done until lose repeats the lost of an earlier answer.
      requestBody:
        content:
          application/json:
            schema: {type: object, properties: {lose: {$ref: "#/components/schemas/Ranges"}}}
      responses:
        "200": {description: What the removal costs., content: {application/json: {schema: {$ref: "#/components/schemas/Removal"}}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/events:
    servers:
      - {url: "http://127.0.0.1:7401", description: Ingest}
      - {url: "http://127.0.0.1:7400", description: foreshard run}
    post:
      tags: [ingest]
      operationId: postEvents
      summary: Store events
      parameters:
        - {name: Content-Encoding, in: header, schema: {type: string, enum: [identity, gzip, zstd]}}
      requestBody:
        required: true
        description: Up to 8 MiB, as sent and once decompressed. The form is told from the content.
        content:
          application/json:
            schema: {oneOf: [{$ref: "#/components/schemas/Event"}, {type: array, items: {$ref: "#/components/schemas/Event"}}]}
          application/x-ndjson: {schema: {type: string, description: An event on each line.}}
          application/vnd.apache.arrow.stream: {schema: {type: string, format: binary}}
      responses:
        "200": {description: Kafka has every event., content: {application/json: {schema: {type: object, required: [accepted], properties: {accepted: {type: integer}}}}}}
        default:
          description: |
            Nothing was stored after 400 (a bad event), 401, 403, 413 (too large), 415 (another encoding) or
            429 (too much is waiting; send it again). After 503 some events may be, and would count twice.
          content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  /health:
    get:
      tags: [probe]
      operationId: health
      summary: Whether the process can serve
      security: []
      responses:
        "200": {description: "The line ok, and perhaps notes.", content: {text/plain: {schema: {type: string}}}}
  /ready:
    get:
      tags: [probe]
      operationId: ready
      summary: Whether the process has caught up and reaches what it needs
      security: []
      responses:
        "200": {description: The line ready., content: {text/plain: {schema: {type: string}}}}
        "503": {description: "The reasons, one to a line.", content: {text/plain: {schema: {type: string}}}}
  /metrics:
    get:
      tags: [probe]
      operationId: metrics
      summary: Metrics for Prometheus
      security: []
      responses:
        "200": {description: The metrics., content: {text/plain: {schema: {type: string}}}}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The process's --read-token, --operate-token or --ingest-token. One that has none set asks for none."}
  parameters:
    Plan: {name: id, in: path, required: true, description: "A plan's id, or a move's.", schema: {type: string}}
    Node: {name: id, in: path, required: true, description: A node's name., schema: {type: string}}
    Step: {name: step_seconds, in: query, description: "One of an answer's steps_seconds. Without it, the longest that has 12 columns, or else the shortest.", schema: {type: number}}
  responses:
    Result: {description: The action is taken., content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}}
    Error:
      description: |
        400: the request is malformed. 401: the token is missing or wrong. 403: the token lacks the right, or the
        request is from a page of another site. 404: there is no such plan, move or node. 409: the fleet's state
        or advise mode forbids it. 413: the body is too large. 503: the planner cannot answer now.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}

  schemas:
    Time: {type: string, format: date-time}
    Ranges: {type: string, description: Slots., pattern: '^(\d+(-\d+)?(,\d+(-\d+)?)*)?$', example: "0-99,512"}
    Numbers: {type: array, items: {type: number}}
    Strings: {type: array, items: {type: string}}
    Resource:
      type: string
      description: "Amounts are in key accesses per second, cores, bytes per second in and out together, bytes, and bytes written per second."
      enum: [requests, cpu, network, memory, writes]
    Error: {type: object, required: [error], properties: {error: {type: string}}}
    Result:
      type: object
      properties:
        plan: {type: string, description: The plan that has begun. It is absent if nothing has to move.}
        moves: {type: array, items: {type: string}, description: The moves that were changed.}
        warnings: {type: array, items: {$ref: "#/components/schemas/Finding"}, description: What the checks have found that does not refuse the moves.}
    Finding:
      type: object
      description: One thing that is wrong with a move's target.
      required: [severity, code, text, remedy]
      properties:
        severity: {type: string, enum: [refuse, wait, warn]}
        code: {type: string, description: "The check, as docs/checks.md names it.", example: missing_module}
        text: {type: string}
        remedy: {type: string}

    Status:
      type: object
      required: [fleet, epoch, slots, paused, kind, now, interval_seconds, nodes, moves, outlook]
      properties:
        fleet: {type: string}
        epoch: {type: integer}
        slots: {type: integer}
        paused: {type: boolean}
        home: {type: boolean, description: Set while slots may move only to where twemproxy has them.}
        storage: {type: string, description: "Why the embedded broker cannot write to its disk, if it cannot."}
        kind: {type: string, enum: [ring, cluster, watched]}
        now: {$ref: "#/components/schemas/Time"}
        interval_seconds: {type: number, description: The length of a window.}
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
        moves: {type: array, items: {$ref: "#/components/schemas/Move"}, description: Those that are not done.}
        outlook: {$ref: "#/components/schemas/Outlook"}
    Node:
      type: object
      required: [name, addr, weight, draining, slots, ranges]
      properties:
        name: {type: string}
        addr: {type: string}
        service: {type: string, description: The name under which Sentinel watches the node.}
        sentinels: {$ref: "#/components/schemas/Strings"}
        replica_of: {type: string, description: "Set if a standalone node has turned into a replica of this address, and so takes no writes."}
        id: {type: string, description: A cluster's id of the primary.}
        replicas: {$ref: "#/components/schemas/Strings"}
        weight: {type: number}
        zone: {type: string}
        rack: {type: string}
        capacity: {type: object, description: "As stated: a load, cores, bytes, and bytes per second.", properties: {requests: {type: number}, cpu: {type: number}, memory: {type: integer}, network: {type: integer}}}
        draining: {type: boolean}
        slots: {type: integer}
        ranges: {$ref: "#/components/schemas/Ranges"}
    Outlook:
      type: object
      description: What the planner saw at its last decision. Forecasts take the moves under way as made.
      required: [active, mode, imbalance, forecast_imbalance, threshold, budget, nodes, accuracy, cause, reason, rate, hot_keys, dropped]
      properties:
        active: {type: boolean, description: False in a planner that stands by.}
        mode: {type: string, enum: [advise, approve, auto]}
        last_window: {$ref: "#/components/schemas/Time"}
        imbalance: {type: number, description: The busiest node's recent load over its share.}
        forecast_imbalance: {type: number, description: The same over the horizon.}
        threshold: {type: number, description: The imbalance above which the planner acts.}
        budget: {type: number, description: The part of all keys that plans may move now.}
        nodes_needed: {type: integer, description: "For the forecast peak, if capacities are known."}
        nodes: {type: array, items: {$ref: "#/components/schemas/NodeOutlook"}}
        accuracy: {type: array, items: {$ref: "#/components/schemas/Accuracy"}}
        hot_slots: {type: array, items: {$ref: "#/components/schemas/HotSlot"}}
        resources: {type: array, items: {$ref: "#/components/schemas/ResourceOutlook"}, description: One for each resource that is measured. The figures above are of requests.}
        capacity: {$ref: "#/components/schemas/FleetCapacity"}
        ranges: {type: integer, description: The ranges in a cluster's slot map.}
        cause:
          type: string
          description: Why there is a plan, or why there is none.
          enum: [draining, capacity, imbalance, fanout, fragmented, no-load, paused, balanced, uncertain, dismissed, in-flight, no-budget, no-gain, measuring, blocked, home, standing-by, catching-up, stale]
        reason: {type: string, description: The same in words.}
        rate: {type: number, description: The load of the last few seconds.}
        hot_keys: {type: array, items: {$ref: "#/components/schemas/HotKey"}}
        dropped: {type: object, description: Accesses that are in no window., properties: {late: {type: number}, future: {type: number}, bad_slot: {type: number}}}
        silent_nodes: {type: array, items: {type: string}, description: Those that have missed several polls that the others answered.}
        proposed_plan: {type: string, description: "The id of the plan that is neither approved nor dismissed, if there is one."}
        auto_stopped: {type: string, description: "Why plans wait for approval although the mode is auto."}
        next_move_window: {$ref: "#/components/schemas/Time"}
    ResourceOutlook:
      type: object
      required: [resource, imbalance, forecast_imbalance, busiest, weight]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        imbalance: {type: number, description: The busiest node's recent use over its share.}
        forecast_imbalance: {type: number, description: The same over the horizon.}
        busiest: {type: string, description: That node's name.}
        weight: {type: number, description: "How much the resource counts in plans, from 0 to 1."}
    FleetCapacity:
      type: object
      description: Absent while no resource has both a forecast and a limit. full_at is when, within a week, even a perfectly balanced fleet no longer fits.
      required: [day, week]
      properties:
        full_at: {$ref: "#/components/schemas/Time"}
        full_of: {$ref: "#/components/schemas/Resource"}
        day: {$ref: "#/components/schemas/NodesNeeded"}
        week: {$ref: "#/components/schemas/NodesNeeded"}
    NodesNeeded:
      type: object
      description: How many nodes like the present ones a period's peak needs.
      required: [balanced, unbalanced, resource, use]
      properties:
        balanced: {type: integer, description: With perfect balance.}
        unbalanced: {type: integer, description: With today's imbalance.}
        resource: {$ref: "#/components/schemas/Resource"}
        use: {type: number, description: The part of the fleet's limit in that resource that the peak takes.}
    NodeResource:
      type: object
      required: [resource, use, peak]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        use: {type: number, description: "Recent, and by the node's own counters where there are any."}
        peak: {type: number, description: Forecast.}
        peak_time: {$ref: "#/components/schemas/Time"}
        limit: {type: number, description: "The stated capacity, maxmemory, or a core for each server. Absent if not known."}
    NodeOutlook:
      type: object
      required: [name, load, peak, threshold, forecast]
      properties:
        name: {type: string}
        load: {type: number, description: "The load of the slots that it owns, smoothed over a few windows."}
        peak: {type: number}
        peak_time: {$ref: "#/components/schemas/Time"}
        threshold: {type: number, description: The peak above which the planner acts.}
        capacity: {type: number, description: "The load that it can bear, by requests or by CPU."}
        full_at: {$ref: "#/components/schemas/Time"}
        full_of: {type: string, enum: [requests, cpu, network, memory]}
        resources: {type: array, items: {$ref: "#/components/schemas/NodeResource"}, description: In the order of the outlook's.}
        hit_ratio: {type: number, description: The part of recent lookups that found their key. Absent if there were none.}
        evictions: {type: number, description: Keys per second.}
        cache: {type: boolean, description: "Its policy lets it evict, so being full is normal."}
        unseen: {type: array, items: {type: string}, description: "What cannot be measured on it, and why."}
        blockers: {type: array, items: {$ref: "#/components/schemas/Finding"}, description: "Why the planner moves no slots to it, from some or all of the others."}
        pins:
          type: array
          description: Slots that can move neither from it nor to it.
          items: {type: object, required: [slots, reason], properties: {slots: {$ref: "#/components/schemas/Ranges"}, reason: {type: string}}}
        usage:
          type: object
          description: The most that it is forecast to use.
          required: [cpu, memory_bytes, latency_seconds]
          properties: {cpu: {type: number}, memory_bytes: {type: integer}, latency_seconds: {type: number}}
        forecast:
          type: array
          nullable: true
          description: Steps of several lengths, which may overlap, with their 80% intervals. /v1/load has them in order.
          items:
            type: object
            required: [time, load, low, high]
            properties: {time: {$ref: "#/components/schemas/Time"}, load: {type: number}, low: {type: number}, high: {type: number}}
    Accuracy:
      type: object
      required: [lead, windows, error, coverage]
      properties:
        lead: {type: string, description: Up to how far ahead., example: 1h0m0s}
        windows: {type: integer}
        error: {type: number, description: "Absolute errors over actual loads, for node-sized groups of slots."}
        coverage: {type: number, description: The part of those loads within their 80% intervals.}
    HotSlot:
      type: object
      required: [slot, node, load]
      properties: {slot: {type: integer}, node: {type: string}, load: {type: number}, keys: {type: integer}, bytes: {type: integer}}

    Plan:
      type: object
      required: [id, status, time, reason, moves]
      properties:
        id: {type: string}
        status: {type: string, enum: [proposed, running, done, dismissed, withdrawn]}
        time: {$ref: "#/components/schemas/Time"}
        reason: {type: string}
        origin: {type: string, description: Who approved or dismissed it.}
        note: {type: string, description: Why the planner withdrew it.}
        moves: {type: array, items: {$ref: "#/components/schemas/Move"}}
        forecast:
          type: object
          description: Absent from a plan made by hand.
          required: [before, after, churn]
          properties:
            before: {$ref: "#/components/schemas/Expectation"}
            after: {$ref: "#/components/schemas/Expectation"}
            unfixed: {$ref: "#/components/schemas/Strings"}
            churn: {type: number, description: The part of all keys that the moves are thought to carry.}
            resource: {$ref: "#/components/schemas/Resource"}
            promises: {type: array, items: {$ref: "#/components/schemas/Promise"}, description: "One for each resource in use, the plan's own first."}
            keys: {type: integer, description: About how many the moves carry.}
            bytes: {type: integer, description: Their size.}
            seconds: {type: number, description: About how long the moves take.}
            evicted_bytes: {type: integer, description: "About how much the targets, if they are full caches, will evict."}
        outcome: {$ref: "#/components/schemas/Outcome"}
    Promise:
      type: object
      description: What the nodes' own counters should show just after a plan, as the busiest node's use over its share. Low and high bound after.
      required: [resource, before, after, low, high]
      properties: {resource: {$ref: "#/components/schemas/Resource"}, before: {type: number}, after: {type: number}, low: {type: number}, high: {type: number}}
    Outcome:
      type: object
      description: What the nodes' own counters showed after a plan of the planner's. Absent until it has finished and has been measured.
      required: [time, verdict, summary, slots]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        verdict:
          type: string
          description: "kept: within the promised range or below it. missed: above it, but no worse than before. failed: some moves were aborted or rolled back."
          enum: [kept, missed, worse, failed, unmeasured]
        summary: {type: string}
        resources:
          type: array
          items: {type: object, required: [resource, before, after], properties: {resource: {$ref: "#/components/schemas/Resource"}, before: {type: number}, after: {type: number}}}
        slots: {type: integer, description: How many of the plan's slots moved.}
        latency_before: {type: number, description: "The slowest node's median time to answer, in seconds."}
        latency_after: {type: number}
    Expectation:
      type: object
      required: [imbalance, peaks]
      properties:
        imbalance: {type: number}
        fanout: {type: number, description: The mean number of nodes touched by keys that are used together.}
        ranges: {type: integer, description: The ranges in a cluster's slot map.}
        hops: {type: number, description: "The mean cost of the further nodes, racks and zones."}
        peaks:
          type: array
          items: {type: object, required: [node, load], properties: {node: {type: string}, load: {type: number}, time: {$ref: "#/components/schemas/Time"}}}
    Move:
      type: object
      description: Until its plan is approved, it has an empty id, and no owner or phase.
      required: [id, from, to, slots, keys_copied, bytes_copied, scanned]
      properties:
        id: {type: string}
        from: {type: string}
        to: {type: string}
        slots: {$ref: "#/components/schemas/Ranges"}
        from_id: {type: string}
        to_id: {type: string}
        owner: {type: string, description: The end that the move has left the slots with so far.}
        phase: {type: string, enum: [planned, copying, shadowing, frozen, switched, cleaning, done]}
        rolling_back: {type: boolean}
        cancelled: {type: boolean, description: An operator stopped the move or its rollback.}
        rollback_failed: {type: boolean, description: Its last rollback was aborted.}
        outcome: {type: string, enum: [moved, aborted, rolled-back]}
        reason: {type: string, description: Why it was aborted or rolled back.}
        trouble: {type: string, description: What is holding it up.}
        migrator: {type: string}
        keys_copied: {type: integer}
        bytes_copied: {type: integer}
        scanned: {type: number, description: "How much of the phase is done, from 0 to 1."}
        seconds_to_switch: {type: number, description: An estimate.}
        since: {$ref: "#/components/schemas/Time"}
    Removal:
      type: object
      required: [node, lost, estimated_keys, heirs, removed]
      properties:
        node: {type: string}
        lost: {$ref: "#/components/schemas/Ranges"}
        estimated_keys: {type: integer}
        heirs:
          type: array
          nullable: true
          items: {type: object, required: [from, to, slots], properties: {from: {type: string}, to: {type: string}, slots: {$ref: "#/components/schemas/Ranges"}}}
        salvageable: {type: array, items: {type: string}, description: Moves whose copy a forced rollback would save.}
        unchecked: {type: array, items: {type: string}, description: New owners in a twemproxy pool whose search for stale keys was cut short.}
        removed: {type: boolean, description: False until the loss is confirmed.}
    Action:
      type: object
      required: [time, origin, action]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        origin: {type: string}
        action: {type: string, enum: [approve, dismiss, move, cancel, rollback, finish, pause, resume, add-node, set-node, replace-node, remove-node, failover, conflict, colocate, home, leave-home]}
        subject: {type: string, description: "A plan, a move or a node."}
    Stage:
      type: object
      required: [stage, topic, members]
      properties:
        stage: {type: string, enum: [ingest, analyzer, planner, migrator]}
        topic: {type: string}
        members: {type: integer, description: The processes in its consumer group.}
        lag: {type: integer, description: "Records after the group's commits, or those that the active planner has yet to read. Migrators have none."}

    Axis:
      type: object
      description: Columns in time order. A stretch that was not measured has none.
      required: [step_seconds, steps_seconds, measured, forecast]
      properties:
        step_seconds: {type: number, description: The length of a whole measured column. There are up to 48.}
        steps_seconds: {$ref: "#/components/schemas/Numbers"}
        measured: {type: array, items: {$ref: "#/components/schemas/Span"}}
        forecast: {type: array, items: {$ref: "#/components/schemas/Span"}}
    Span: {type: object, required: [start, end], properties: {start: {$ref: "#/components/schemas/Time"}, end: {$ref: "#/components/schemas/Time"}}}
    Loads:
      allOf: [{$ref: "#/components/schemas/Axis"}]
      type: object
      required: [nodes]
      properties:
        nodes:
          type: array
          items:
            type: object
            description: A load for each column. Low and high are the forecast's 80% interval.
            required: [name, measured, forecast, low, high]
            properties:
              name: {type: string}
              measured: {$ref: "#/components/schemas/Numbers"}
              forecast: {$ref: "#/components/schemas/Numbers"}
              low: {$ref: "#/components/schemas/Numbers"}
              high: {$ref: "#/components/schemas/Numbers"}
    HeatMap:
      allOf: [{$ref: "#/components/schemas/Axis"}]
      type: object
      required: [by, rows]
      properties:
        by: {type: string, enum: [node, range]}
        rows:
          type: array
          items:
            type: object
            description: Its lists have the measured columns, and then those of the forecast.
            required: [slots, total, busiest, busiest_slot]
            properties:
              node: {type: string, description: Absent unless one owns all of the slots now.}
              range: {type: string, description: Absent unless the slots are adjacent.}
              slots: {type: integer}
              total: {$ref: "#/components/schemas/Numbers"}
              busiest: {$ref: "#/components/schemas/Numbers"}
              busiest_slot: {type: array, items: {type: integer}}
        slot_names:
          type: array
          description: "For the rows' busiest slots, the tag or key that is most of the slot's accesses, such as: hash tag {acme}. Escape it before showing it."
          items: {type: object, required: [slot, name], properties: {slot: {type: integer}, name: {type: string}}}
        node_names:
          type: array
          description: "For the rows' nodes, the key pattern that is most of the node's accesses."
          items: {type: object, required: [node, name], properties: {node: {type: string}, name: {type: string}}}

    KeyName:
      type: object
      required: [key]
      properties:
        key: {type: string, description: "Any text: escape it before showing it. Bytes that are not UTF-8 become U+FFFD."}
        key_base64: {type: string, format: byte, description: "The exact bytes, if they are not UTF-8."}
        cut: {type: boolean, description: This is only the start of the key.}
    Top:
      type: object
      required: [by, sort, seconds, total, entries]
      properties:
        by: {type: string}
        sort: {type: string}
        node: {type: string, description: Absent if the answer is the whole fleet's.}
        seconds: {type: number, description: "How far back the figures reach, or 0 if there have been no events lately."}
        total: {$ref: "#/components/schemas/TopUse"}
        entries: {type: array, items: {$ref: "#/components/schemas/TopEntry"}}
    TopEntry:
      allOf: [{$ref: "#/components/schemas/KeyName"}]
      type: object
      description: "The field key has the name, whatever is listed. A tag's is without its braces."
      required: [use, node, node_share, fleet_share]
      properties:
        slot: {type: integer, description: Only for a tag or a key.}
        use: {$ref: "#/components/schemas/TopUse"}
        node: {type: string, description: Where it uses most.}
        node_share: {$ref: "#/components/schemas/TopUse"}
        fleet_share: {$ref: "#/components/schemas/TopUse"}
    TopUse:
      type: object
      description: "Accesses per second, cores, bytes per second and bytes; or shares, from 0 to 1. A figure that is not known is 0."
      required: [requests, cpu, network, memory]
      properties: {requests: {type: number}, cpu: {type: number}, network: {type: number}, memory: {type: number}}
    Hot:
      type: object
      required: [rate, keys]
      properties:
        rate: {type: number}
        keys: {type: array, items: {$ref: "#/components/schemas/HotKey"}}
        tags: {type: array, items: {$ref: "#/components/schemas/TopEntry"}, description: Hash tags that take at least half as many accesses as the average node.}
    HotKey:
      allOf: [{$ref: "#/components/schemas/KeyName"}]
      type: object
      required: [slot, node, index, reads, writes, cached]
      properties:
        slot: {type: integer}
        node: {type: string}
        index: {type: integer, description: "From 1 to 255, or 0 if the key is not hot."}
        reads: {type: number}
        writes: {type: number}
        cached: {type: number, description: Reads per second that near caches answer.}
    Keys: {type: object, required: [keys], properties: {updated: {$ref: "#/components/schemas/Time"}, keys: {type: array, items: {$ref: "#/components/schemas/KeyStats"}}}}
    KeyStats:
      allOf: [{$ref: "#/components/schemas/KeyName"}]
      type: object
      required: [tracked, complete, total, last_hour, last_day, recent]
      properties:
        tracked: {type: boolean, description: Whether any analyzer counts the key.}
        complete: {type: boolean, description: "If false, the counts are lower bounds."}
        total: {type: number}
        last_hour: {type: number}
        last_day: {type: number}
        last_access: {$ref: "#/components/schemas/Time"}
        recent: {type: array, items: {$ref: "#/components/schemas/Time"}, description: "The last accesses, oldest first."}
    Groups:
      type: object
      required: [learning, trusted, fanout, groups]
      properties:
        learning: {type: boolean, description: "False with --fanout-weight 0, and in a planner that stands by."}
        trusted: {type: boolean, description: Whether plans go by the groups.}
        fanout: {type: number, description: The mean number of nodes that a use of any group touches.}
        groups:
          type: array
          items:
            type: object
            required: [share, members]
            properties:
              share: {type: number, description: Its estimated part of the uses of all groups.}
              members:
                type: array
                items: {type: object, required: [slot, node], properties: {slot: {type: integer}, node: {type: string}, busiest_key: {$ref: "#/components/schemas/KeyName"}}}
    Models:
      type: object
      required: [reuse, sequence]
      properties:
        reuse:
          type: object
          description: The scores are of forecasts of use within a minute, each made before its outcome was known.
          required: [trained, samples, forecasts, accuracy, precision, recall, reused]
          properties: {trained: {type: boolean}, samples: {type: integer}, forecasts: {type: integer}, accuracy: {type: number}, precision: {type: number}, recall: {type: number}, reused: {type: number}}
        sequence: {type: object, required: [trained, steps], properties: {trained: {type: boolean}, steps: {type: integer}}}
    AskedTime: {description: "RFC 3339, or seconds, milliseconds, microseconds or nanoseconds since 1970.", oneOf: [{type: string}, {type: number}]}
    AskedKeys:
      type: array
      minItems: 1
      maxItems: 1000
      items:
        oneOf:
          - {type: string}
          - type: object
            description: It needs key or key_base64. Accesses stand in for the history that the analyzers have.
            properties: {key: {type: string}, key_base64: {type: string, format: byte}, accesses: {type: array, items: {$ref: "#/components/schemas/AskedTime"}}}
    KeyChance:
      allOf: [{$ref: "#/components/schemas/KeyName"}]
      type: object
      required: [probability]
      properties: {probability: {type: number}, history: {type: string, enum: [given, tracked, none], description: What a forecast of reuse went by.}}
    Reuse:
      type: object
      required: [trained, within_seconds, keys, evict, confidence]
      properties:
        trained: {type: boolean}
        within_seconds: {type: number}
        keys: {type: array, items: {$ref: "#/components/schemas/KeyChance"}}
        evict: {$ref: "#/components/schemas/KeyName"}
        confidence: {type: number, description: The part of the model's trees that agree that evict is the least likely key.}
    Next: {type: object, required: [trained, keys], properties: {trained: {type: boolean}, keys: {type: array, items: {$ref: "#/components/schemas/KeyChance"}}}}
    Event:
      type: object
      description: It needs key, key_base64 or slot. docs/events.md has the whole specification.
      required: [time]
      properties:
        time: {$ref: "#/components/schemas/AskedTime"}
        key: {oneOf: [{type: string}, {type: number}]}
        key_base64: {type: string, format: byte}
        op: {type: string, enum: [read, write, create, delete, cached], default: read}
        size: {type: integer, minimum: 0}
        count: {type: number, minimum: 0, default: 1}
        slot: {type: integer, minimum: 0}
        request: {description: Shared by keys that were fetched together., oneOf: [{type: string}, {type: number}]}
        client: {description: Shared by the events of one sequence., oneOf: [{type: string}, {type: number}]}
        version: {type: integer, enum: [1]}
