# The linters of .ci/run, from the environment that `pip install ".[lint]"` made.
repos:
  - repo: local
    hooks:
      - { id: ruff, name: ruff, entry: ruff check --fix, language: system, types: [python] }
      - { id: format, name: ruff format, entry: ruff format, language: system, types: [python] }
      - id: clang-format
        name: clang-format
        entry: clang-format -i
        language: system
        files: \.(h|cpp|cu)$
      - { id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false }
