# From the repository's root: docker build -f infra/Dockerfile -t sarforge .
# One image serves CPU and GPU nodes: torch's wheels bring CUDA, and the host brings the driver.
FROM python:3.11-slim-bookworm

# g++ is for torch.compile, libexpat1 for rasterio, wget for KubeRay's probes, and ssh and rsync for
# Ray's cluster launcher. Debian drops superseded versions, so pinning them would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ libexpat1 openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 --shell /bin/bash ray \
    && install --directory --owner ray --group ray /home/ray/.ray

# The dependencies are a layer of their own, which a change to the code leaves alone.
WORKDIR /opt/sarforge
COPY pyproject.toml constraints.txt ./
RUN python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > requirements.txt \
    && pip install --no-cache-dir --constraint constraints.txt --requirement requirements.txt

COPY README.md LICENSE ./
COPY foundation foundation
COPY eval eval
COPY platform platform
COPY jobs jobs
RUN pip install --no-cache-dir --no-deps . && rm -rf build

# `ray up` mounts its token below HOME, and takes /root if the image names none. GKE mounts NVIDIA's
# driver at /usr/local/nvidia. `ray job stop` would kill a run after 3 s, before it has saved.
ENV HOME=/home/ray \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    RAY_JOB_STOP_WAIT_TIME_S=120 \
    PYTHONUNBUFFERED=1 \
    RAY_USAGE_STATS_ENABLED=0
USER 1000
WORKDIR /home/ray
CMD ["sarforge", "--help"]
