# A JSON Schema for the part of KubeRay's ray.io/v1 API that infra/kuberay uses, written from its
# API reference. It is stricter than the CRDs: any other key is refused, and must be added here.
# Pod templates are checked apart, against Kubernetes' own schema.
oneOf:
  - $ref: "#/$defs/resource"
    properties: {kind: {const: RayCluster}, spec: {$ref: "#/$defs/cluster"}}
  - $ref: "#/$defs/resource"
    properties: {kind: {const: RayJob}, spec: {$ref: "#/$defs/job"}}
$defs:
  count: {type: integer, minimum: 0}
  start_parameters: {type: object, additionalProperties: {type: string}}
  resource:
    required: [apiVersion, kind, metadata, spec]
    additionalProperties: false
    properties: {apiVersion: {const: ray.io/v1}, kind: {}, metadata: {required: [name]}, spec: {}}
  job:
    required: [entrypoint, rayClusterSpec]
    additionalProperties: false
    properties:
      entrypoint: {type: string}
      backoffLimit: {$ref: "#/$defs/count"}
      shutdownAfterJobFinishes: {type: boolean}
      ttlSecondsAfterFinished: {$ref: "#/$defs/count"}
      rayClusterSpec: {$ref: "#/$defs/cluster"}
  cluster:
    required: [headGroupSpec]
    additionalProperties: false
    properties:
      rayVersion: {type: string}
      authOptions: {additionalProperties: false, properties: {mode: {enum: [disabled, token]}}}
      enableInTreeAutoscaling: {type: boolean}
      autoscalerOptions:
        additionalProperties: false
        properties: {version: {enum: [v1, v2]}, idleTimeoutSeconds: {$ref: "#/$defs/count"}}
      headGroupSpec:
        required: [template]
        additionalProperties: false
        properties: {rayStartParams: {$ref: "#/$defs/start_parameters"}, template: {}}
      workerGroupSpecs:
        type: array
        items:
          required: [groupName, minReplicas, maxReplicas, template]
          additionalProperties: false
          properties:
            groupName: {type: string}
            replicas: {$ref: "#/$defs/count"}
            minReplicas: {$ref: "#/$defs/count"}
            maxReplicas: {$ref: "#/$defs/count"}
            rayStartParams: {$ref: "#/$defs/start_parameters"}
            template: {}
