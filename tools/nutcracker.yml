# twemproxy in front of three `nvtier serve`. Start it with: nutcracker -c nutcracker.yml -a 127.0.0.1
nvtier:
  listen: 127.0.0.1:22121
  hash: murmur
  distribution: ketama
  timeout: 2000
  # Each server has the only copy of its keys. Were a dead one ejected, its keys would be written to
  # the others, and it would come back with stale values.
  auto_eject_hosts: false
  # One connection to each keeps a client's pipelined commands in order. With more, a read from flash
  # holds up fewer clients.
  server_connections: 1
  # Keys follow the names, so a server may change its address.
  servers:
    - 127.0.0.1:11211:1 one
    - 127.0.0.1:11212:1 two
    - 127.0.0.1:11213:1 three
