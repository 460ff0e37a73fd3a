extends: countdown.yaml
