version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - misspell
    - nolintlint
    - predeclared
    - revive
    - unconvert
    - unparam
    - wastedassign
  settings:
    errorlint:
      # hashicorp/raft compares some errors with ==, and tests pin that.
      comparison: false
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: context-as-argument
        - name: error-return
        - name: error-strings
        - name: indent-error-flow
        - name: receiver-naming
        - name: unreachable-code
        - name: var-naming
  exclusions:
    rules:
      # A deferred Close is for what was only read, or is closed again with a check.
      - linters: [errcheck]
        source: '^\s*defer .*(Close|RemoveAll|Rollback)\('
formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes: [github.com/walstore/walstore]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
