version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gochecknoinits
    - misspell
    - nolintlint
    - predeclared
    - revive
    - unconvert
    - unparam
    - wastedassign
  settings:
    depguard:
      # From the bottom up, each rule lists the packages of this module that its
      # files may import. Tests may import any.
      rules:
        directio:
          <<: &layer
            list-mode: lax
            deny:
              - pkg: github.com/walstore/walstore
                desc: a package imports only what is below it in docs/architecture.md
          files: ["${config-path}/directio/**", "!$test"]
        # A new package under internal is a helper until it gets a rule of its own.
        helpers:
          <<: *layer
          files: ["${config-path}/internal/**", "!${config-path}/internal/{dbarchive,format,crypt,payload,catalog,dbfile,disk,read,load,snapshot,engine,repair,raftlog,testkit}/**", "!$test"]
          allow: [&directio github.com/walstore/walstore/directio$,
            &files github.com/walstore/walstore/internal/files$]
        # The next four do no I/O.
        format:
          <<: *layer
          files: ["${config-path}/internal/format/**", "!$test"]
          allow: [&wire github.com/walstore/walstore/internal/wire$]
        crypt:
          <<: *layer
          files: ["${config-path}/internal/crypt/**", "!$test"]
          allow: [*wire, &format github.com/walstore/walstore/internal/format$]
        payload:
          <<: *layer
          files: ["${config-path}/internal/payload/**", "!$test"]
          allow: [*wire, *format,
            &frames github.com/walstore/walstore/internal/frames$,
            &crypt github.com/walstore/walstore/internal/crypt$]
        catalog:
          <<: *layer
          files: ["${config-path}/internal/catalog/**", "!$test"]
          allow: [*wire, *format]
        dbfile:
          <<: *layer
          files: ["${config-path}/internal/dbfile/**", "!$test"]
          allow: [*directio, *frames, *wire, *format]
        disk:
          <<: *layer
          files: ["${config-path}/internal/disk/**", "!$test"]
          allow: [*directio, *files, *frames, *wire, *format,
            &foreign github.com/walstore/walstore/internal/foreign$,
            &catalog github.com/walstore/walstore/internal/catalog$]
        read:
          <<: *layer
          files: ["${config-path}/internal/read/**", "!$test"]
          allow: [*directio, *files, *format, *crypt, *catalog,
            &payload github.com/walstore/walstore/internal/payload$,
            &disk github.com/walstore/walstore/internal/disk$]
        load:
          <<: *layer
          files: ["${config-path}/internal/load/**", "!$test"]
          allow: [*format, *crypt, *payload, *catalog, *disk,
            &read github.com/walstore/walstore/internal/read$]
        snapshot:
          <<: *layer
          files: ["${config-path}/internal/snapshot/**", "!$test"]
          allow: [*directio, *files, *wire, *format, *crypt, *catalog, *disk, *read]
        background:
          <<: *layer
          files: ["${config-path}/internal/engine/background/**", "!$test"]
          allow: [*directio, *disk]
        health:
          <<: *layer
          files: ["${config-path}/internal/engine/health/**", "!$test"]
          allow: [*directio, *files, *disk]
        commit:
          <<: *layer
          files: ["${config-path}/internal/engine/commit/**", "!$test"]
          allow: [*directio, *files, *format, *crypt, *payload, *catalog, *disk, *read,
            &background github.com/walstore/walstore/internal/engine/background$,
            &health github.com/walstore/walstore/internal/engine/health$]
        damage:
          <<: *layer
          files: ["${config-path}/internal/engine/damage/**", "!$test"]
          allow: [*format, *catalog, *disk, *read, *background, *health,
            &commit github.com/walstore/walstore/internal/engine/commit$]
        checkpoint:
          <<: *layer
          files: ["${config-path}/internal/engine/checkpoint/**", "!$test"]
          allow: [*directio, *format, *catalog, *disk, *background, *health, *commit,
            &load github.com/walstore/walstore/internal/load$]
        reclaim:
          <<: *layer
          files: ["${config-path}/internal/engine/reclaim/**", "!$test"]
          allow: [*catalog, *disk, *read, *health, *commit,
            &checkpoint github.com/walstore/walstore/internal/engine/checkpoint$]
        compact:
          <<: *layer
          files: ["${config-path}/internal/engine/compact/**", "!$test"]
          allow: [*format, *catalog]
        upkeep:
          <<: *layer
          files: ["${config-path}/internal/engine/upkeep/**", "!$test"]
          allow: [*directio, *files, *format, *catalog, *disk, *read, *background, *health, *commit, *checkpoint,
            &reclaim github.com/walstore/walstore/internal/engine/reclaim$,
            &compact github.com/walstore/walstore/internal/engine/compact$]
        purge:
          <<: *layer
          files: ["${config-path}/internal/engine/purge/**", "!$test"]
          allow: [*directio, *files, *format, *crypt, *payload, *catalog, *disk,
            &upkeep github.com/walstore/walstore/internal/engine/upkeep$]
        engine:
          <<: *layer
          files: ["${config-path}/internal/engine/*.go", "!$test"]
          allow: [*directio, *files, *wire, *format, *crypt, *catalog, *disk, *read, *load, *background, *health, *commit, *checkpoint, *reclaim,
            &dbfile github.com/walstore/walstore/internal/dbfile$,
            &snapshot github.com/walstore/walstore/internal/snapshot$,
            &damage github.com/walstore/walstore/internal/engine/damage$, *upkeep,
            &purge github.com/walstore/walstore/internal/engine/purge$,
            &meter github.com/walstore/walstore/internal/meter$]
        repair:
          <<: *layer
          files: ["${config-path}/internal/repair/**", "!$test"]
          allow: [*directio, *files, *format, *crypt, *catalog, *disk, *read, *load, *snapshot,
            &engine github.com/walstore/walstore/internal/engine$]
        root:
          <<: *layer
          files: ["${config-path}/*.go", "!$test"]
          allow: [*directio, *format, *crypt, *catalog, *disk, *read, *health, *commit, *snapshot, *engine,
            &repair github.com/walstore/walstore/internal/repair$]
        recovery:
          <<: *layer
          files: ["${config-path}/recovery/**", "!$test"]
          allow: [*directio, *frames, *format, *crypt, *catalog, *disk, *load, *snapshot, *engine, *repair, *dbfile,
            &root github.com/walstore/walstore$]
        dbarchive:
          <<: *layer
          files: ["${config-path}/internal/dbarchive/**", "!$test"]
          allow: [*wire, *frames, *format, *meter,
            &dbsource github.com/walstore/walstore/internal/dbsource$]
        archive:
          <<: *layer
          files: ["${config-path}/archive/**", "!$test"]
          allow: [*directio, *files, *meter, *format, *disk, *engine, *root, *dbsource,
            &dbarchive github.com/walstore/walstore/internal/dbarchive$,
            &staging github.com/walstore/walstore/internal/staging$]
        logstore:
          <<: *layer
          files: ["${config-path}/internal/raftlog/logstore/**", "!$test"]
          allow: [*format, *engine, *root]
        overlap:
          <<: *layer
          files: ["${config-path}/internal/raftlog/overlap/**", "!$test"]
          allow: [*format, *engine, *root,
            &logstore github.com/walstore/walstore/internal/raftlog/logstore$]
        healing:
          <<: *layer
          files: ["${config-path}/internal/raftlog/healing/**", "!$test"]
          allow: [*wire, *format, *read, *engine, *root, *logstore]
        snapguard:
          <<: *layer
          files: ["${config-path}/internal/raftlog/snapguard/**", "!$test"]
          allow: [*format, *engine, *root, *logstore]
        snapstore:
          <<: *layer
          files: ["${config-path}/internal/raftlog/snapstore/**", "!$test"]
          allow: [*wire, *format, *snapshot, *engine, *root, *logstore]
        raftlog:
          <<: *layer
          files: ["${config-path}/internal/raftlog/*.go", "!$test"]
          allow: [*directio, *foreign, *format, *engine, *root, *logstore,
            &overlap github.com/walstore/walstore/internal/raftlog/overlap$,
            &healing github.com/walstore/walstore/internal/raftlog/healing$,
            &snapstore github.com/walstore/walstore/internal/raftlog/snapstore$,
            &snapguard github.com/walstore/walstore/internal/raftlog/snapguard$]
        raftadapter:
          <<: *layer
          files: ["${config-path}/raftadapter/**", "!$test"]
          allow: [*root, &raftlog github.com/walstore/walstore/internal/raftlog$]
        migrate:
          <<: *layer
          files: ["${config-path}/migrate/**", "!$test"]
          allow: [*directio, *files, *foreign, *staging, *frames, *format, *engine, *root, *raftlog,
            &raftadapter github.com/walstore/walstore/raftadapter$]
        filelock:
          <<: *layer
          files: ["${config-path}/libsql/internal/filelock/**", "!$test"]
        filewatch:
          <<: *layer
          files: ["${config-path}/libsql/internal/filewatch/**", "!$test"]
        sqltime:
          <<: *layer
          files: ["${config-path}/libsql/internal/sqltime/**", "!$test"]
        sqlfunc:
          <<: *layer
          files: ["${config-path}/libsql/internal/sqlfunc/**", "!$test"]
        sqltext:
          <<: *layer
          files: ["${config-path}/libsql/internal/sqltext/**", "!$test"]
          allow: [*root]
        settings:
          <<: *layer
          files: ["${config-path}/libsql/internal/settings/**", "!$test"]
          allow: [*root,
            &sqltext github.com/walstore/walstore/libsql/internal/sqltext$,
            &sqltime github.com/walstore/walstore/libsql/internal/sqltime$]
        spill:
          <<: *layer
          files: ["${config-path}/libsql/internal/spill/**", "!$test"]
          allow: [*root]
        wal:
          <<: *layer
          files: ["${config-path}/libsql/internal/wal/**", "!$test"]
          allow: [*frames, *wire, *format, *dbfile, *dbsource, *disk, *engine, *root,
            &spill github.com/walstore/walstore/libsql/internal/spill$]
        sqlite:
          <<: *layer
          files: ["${config-path}/libsql/internal/sqlite/**", "!$test"]
          allow: [*directio, *files, *format, *dbfile, *dbsource, *disk, *engine, *root, *sqltext,
            github.com/walstore/walstore/libsql/internal/sqlfunc$,
            &filelock github.com/walstore/walstore/libsql/internal/filelock$,
            &filewatch github.com/walstore/walstore/libsql/internal/filewatch$,
            &settings github.com/walstore/walstore/libsql/internal/settings$,
            &wal github.com/walstore/walstore/libsql/internal/wal$]
        libsql:
          <<: *layer
          files: ["${config-path}/libsql/*.go", "!$test"]
          allow: [*frames, *dbsource, *root, *settings, *wal,
            &sqlite github.com/walstore/walstore/libsql/internal/sqlite$]
        replicated:
          <<: *layer
          files: ["${config-path}/libsql/replicated/**", "!$test"]
          allow: [*directio, *disk, *frames, *wire, *format, *dbfile, *dbsource, *engine, *root, *raftlog, *healing, *settings, *wal, *sqlite]
        command:
          <<: *layer
          files: ["${config-path}/cmd/**", "!$test"]
          allow: [*frames, *format, *dbfile, *root, *raftadapter,
            &recovery github.com/walstore/walstore/recovery$,
            &archive github.com/walstore/walstore/archive$,
            &migrate github.com/walstore/walstore/migrate$]
        examples:
          files: ["${config-path}/examples/**", "!$test"]
          deny:
            - pkg: github.com/walstore/walstore/internal
              desc: an example uses only what a user can import
        production:
          files: [$all, "!$test", "!${config-path}/tests/**", "!${config-path}/internal/testkit/**"]
          deny:
            - pkg: github.com/walstore/walstore/internal/testkit
              desc: it is for tests only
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
      # database/sql finds a driver only by the name that it was registered under.
      - linters: [gochecknoinits]
        path: ^libsql/libsql\.go$
        source: '^func init\(\) \{$'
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
