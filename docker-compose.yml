# Servers for the tests and examples, on loopback. scripts/test starts its own unless these are set:
#
#   IDENTITY_CACHE_POSTGRES=postgres://postgres:secret@127.0.0.1:15432/postgres
#   IDENTITY_CACHE_MYSQL=mysql://root:secret@127.0.0.1:13306/mysql
#   IDENTITY_CACHE_MEMCACHED=memcache://127.0.0.1:21211
#   IDENTITY_CACHE_REDIS=redis://127.0.0.1:16379
services:
  postgres:
    image: postgres:15
    command: ["-c", "max_connections=400"]
    environment:
      POSTGRES_PASSWORD: secret
    ports: ["127.0.0.1:15432:5432"]
  mariadb:
    image: mariadb:10.11
    command: ["--character-set-server=utf8mb4", "--max-connections=400"]
    environment:
      MARIADB_ROOT_PASSWORD: secret
    ports: ["127.0.0.1:13306:3306"]
  memcached:
    image: memcached:1.6
    command: ["-m", "512"]
    ports: ["127.0.0.1:21211:11211"]
  redis:
    image: redis:7
    command: ["--save", ""]
    ports: ["127.0.0.1:16379:6379"]
