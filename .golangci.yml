version: "2"
run:
  build-tags: [vm, packaged, unstable]
linters:
  enable:
    - bodyclose
    - errorlint
    - forbidigo
    - gocritic
    - gosec
    - lll
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    forbidigo:
      forbid:
        - {pattern: ^synctest\.Test$, msg: "use labtest.Bubble, which the race detector survives"}
    gocritic:
      enabled-checks: [initClause, sloppyReassign] # effects in the header of an if
    lll:
      line-length: 120
      tab-width: 4
    gosec:
      excludes:
        - G103 # system calls and BPF maps take unsafe pointers
        - G115 # wire formats narrow integers on purpose
        - G204 # hooks and the lab run the programs that they are told to
        - G702
        - G304 # the operator names the files
        - G703
        - G401 # RFC 5880 prescribes MD5 and SHA1
        - G501
        - G505
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      - {path: _test\.go, linters: [gosec]}
formatters:
  enable: [gofmt, goimports]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
