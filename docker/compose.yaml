# USER_ID=$(id -u) docker compose --file docker/compose.yaml run --rm train --config qwen3_4b.yaml
name: cero
services:
  train:
    image: cero
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        USER_ID: ${USER_ID:-1000}
    command: [--config, qwen3_4b.yaml]
    init: true
    stop_grace_period: 30m  # the trainer finishes its step before it saves
    shm_size: 16gb          # NCCL's buffers do not fit Docker's 64 MB
    ulimits:
      memlock: -1
    environment:
      - HF_TOKEN
      - HF_HUB_OFFLINE
      - WANDB_API_KEY
      - MLFLOW_TRACKING_URI
      - MLFLOW_TRACKING_TOKEN
      - MLFLOW_TRACKING_USERNAME
      - MLFLOW_TRACKING_PASSWORD
    volumes:
      - ${CERO_WORK:-..}:/work   # your configs and data, and runs/
      - cache:/home/cero/.cache  # models, data sets and compiled kernels
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}
volumes:
  cache:
