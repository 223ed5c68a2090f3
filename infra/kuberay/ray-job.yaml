# One run, on a cluster that exists only for it. See docs/clusters.md.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sarforge-pretrain
spec:
  # CHANGE: the recipe, the two URIs, the number of GPUs and the batch.
  entrypoint: >-
    python /opt/sarforge/jobs/pretrain.py safe-distill
    --data s3://BUCKET/shards --out s3://BUCKET/runs/distill
    cluster.workers=8 cluster.gpus=true train.batch=2048
  backoffLimit: 2  # a retry gets a new cluster, and resumes from the last checkpoint
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: 300
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head runs the job's driver, and no tasks
      template:
        metadata:
          annotations:
            cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
        spec:
          serviceAccountName: sarforge
          restartPolicy: Never
          containers:
            - name: ray-head
              image: sarforge:latest  # CHANGE: where you pushed it
              envFrom:
                - secretRef: {name: sarforge-s3, optional: true}
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {cpu: "4", memory: 16Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: sarforge
            restartPolicy: Never
            terminationGracePeriodSeconds: 120  # for a checkpoint, when the pod is evicted
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: ray-worker
                image: sarforge:latest  # CHANGE: as above
                envFrom:
                  - secretRef: {name: sarforge-s3, optional: true}
                env:
                  - {name: RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S, value: "110"}
                # CHANGE: a little under one of your nodes. The CPUs also read the shards.
                resources:
                  requests: {cpu: "40", memory: 160Gi, nvidia.com/gpu: "4"}
                  limits: {cpu: "40", memory: 160Gi, nvidia.com/gpu: "4"}
