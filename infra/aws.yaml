# For `ray up`: an on-demand head, and 0 to 64 GPUs on spot instances. See docs/clusters.md.
cluster_name: sarforge
max_workers: 16
idle_timeout_minutes: 5
auth_mode: token

provider:
  type: aws
  region: us-east-1  # CHANGE: that of your bucket
  availability_zone: us-east-1a  # one zone, since gradients cross the network at every step
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: sarforge:latest  # CHANGE: where you pushed it
  container_name: sarforge
  run_options:
    - --ulimit nofile=65536:65536
    # S3 credentials come from the instance's role, which SARForge asks for only when told to.
    - --env AWS_EC2_METADATA_DISABLED=false
  worker_run_options:
    - --gpus all
    # Training workers look here for the notice of a spot interruption, and save when it comes.
    - --env SARFORGE_SPOT_METADATA_URL=http://169.254.169.254

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # it runs the job's driver, and no tasks
    node_config:
      InstanceType: m6i.xlarge
      ImageId: ami-CHANGE  # Ubuntu, with Docker, NVIDIA's driver and its container toolkit
      IamInstanceProfile: {Name: sarforge-head}
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, VolumeType: gp3}}
  gpu:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 48, GPU: 4}
    node_config:
      InstanceType: g6.12xlarge
      InstanceMarketOptions: {MarketType: spot}
      ImageId: ami-CHANGE
      IamInstanceProfile: {Name: sarforge-worker}
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, VolumeType: gp3}}

initialization_commands: []  # CHANGE: `docker login`, if the image is private
setup_commands: []  # the image has everything
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --object-manager-port=8076 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address="$RAY_HEAD_IP:6379" --object-manager-port=8076
