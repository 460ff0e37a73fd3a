extends: maze.yaml
