name: bfd-agent
arch: ${ARCH}
version: ${VERSION}
section: net
maintainer: The bfd-agent project
description: BFD daemon with offloaded timers and gNMI
contents:
  - {src: bin/stage/usr, dst: /usr, type: tree}
  - {src: bin/stage/etc/bfd-agent/config.yaml, dst: /etc/bfd-agent/config.yaml, type: "config|noreplace", file_info: {mode: 0640}}
scripts:
  postinstall: cmd/bfd-agent/packaging/postinstall
  preremove: cmd/bfd-agent/packaging/preremove
