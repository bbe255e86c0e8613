# The hook runs the project's own pinned tools, so it agrees with CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import rules
        entry: make lint
        language: system
        files: \.(py|pyi|toml)$
        pass_filenames: false
