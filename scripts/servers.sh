# Sourced by the other scripts. Installs what is missing, starts throw-away servers on free loopback
# ports, and stops them on exit. A server that its variable already names is used as it is:
#
#   IDENTITY_CACHE_POSTGRES   postgres://user:password@host:port/database, with the right to create schemas and roles
#   IDENTITY_CACHE_MYSQL      mysql://user:password@host:port/database, with the right to create databases
#   IDENTITY_CACHE_MEMCACHED  memcache://host:port
#   IDENTITY_CACHE_REDIS      redis://host:port

PATH="$PATH:/usr/sbin:$(find /usr/lib/postgresql -maxdepth 2 -name bin 2>/dev/null | sort -V | tail -n 1)"
server_pids=()
server_dir=$(mktemp -d)
chmod 755 "$server_dir"

stop_servers() {
    local pid
    for pid in "${server_pids[@]}"; do kill -INT "$pid" 2>/dev/null && kill "$pid" 2>/dev/null || true; done
    for pid in "${server_pids[@]}"; do wait "$pid" 2>/dev/null || true; done
    rm -rf "$server_dir" ${mysql_dir:+"$mysql_dir"}
}
trap stop_servers EXIT
trap 'exit 130' INT TERM

# need COMMAND:PACKAGE ...
need() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    [ ${#missing[@]} -eq 0 ] && return
    if ! command -v apt-get >/dev/null; then
        echo "Install the equivalents of these Debian packages, and run this again: ${missing[*]}" >&2
        exit 1
    fi
    local root=()
    if [ "$(id -u)" -ne 0 ]; then
        root=(sudo)
        if [ -t 0 ] && [ -t 2 ]; then
            local answer
            read -r -p "Install with sudo apt-get: ${missing[*]}? [y/N] " answer
            [[ $answer == [yY]* ]] || { echo "Install them yourself, and run this again." >&2 && exit 1; }
        fi
    fi
    "${root[@]}" apt-get update -qq
    "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
    PATH="$PATH:$(find /usr/lib/postgresql -maxdepth 2 -name bin 2>/dev/null | sort -V | tail -n 1)"
}

# What the drivers are compiled against.
need_libraries() {
    need cc:build-essential pkg-config:pkg-config pg_config:libpq-dev mariadb_config:libmariadb-dev \
        mysql_config:libmariadb-dev-compat
}

# Newer Debian and Ubuntu releases have Valkey. On Debian 12 it comes from conda-forge.
need_valkey() {
    local folder="$PWD/target/valkey"
    PATH="$PATH:$folder/bin"
    command -v valkey-server >/dev/null && return
    if command -v micromamba >/dev/null; then
        micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge valkey-server
    elif apt-cache show valkey-server >/dev/null 2>&1; then
        need valkey-server:valkey-server
    else
        echo "Put valkey-server on the PATH, or install micromamba to have it fetched, and run this again." >&2
        exit 1
    fi
}

# Below the range that the kernel hands to clients.
free_port() {
    local port
    while port=$((10000 + RANDOM % 20000)); (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do :; done
    echo "$port"
}

# launch NAME COMMAND ...
launch() {
    "${@:2}" >"$server_dir/$1.log" 2>&1 &
    server_pids+=($!)
}

# await NAME COMMAND ...
await() {
    for _ in $(seq 600); do
        "${@:2}" >/dev/null 2>&1 && return
        sleep 0.1
    done
    echo "$1 did not start:" >&2
    cat "$server_dir/$1.log" >&2
    exit 1
}

listens() { (: <"/dev/tcp/127.0.0.1/$1"); }

# start_postgres [OPTION ...]
start_postgres() {
    [ -n "${IDENTITY_CACHE_POSTGRES:-}" ] && return
    need initdb:postgresql
    local port data="$server_dir/postgres" as=()
    port=$(free_port)
    mkdir "$data"
    if [ "$(id -u)" -eq 0 ]; then
        chown nobody "$data"
        as=(setpriv --reuid nobody --regid nogroup --clear-groups env -C "$data")
    fi
    "${as[@]}" initdb -D "$data" -U postgres -A trust -E UTF8 --locale C.UTF-8 --no-sync >/dev/null
    launch postgres "${as[@]}" postgres -D "$data" -h 127.0.0.1 -p "$port" -k "" -c max_connections=400 "$@"
    await postgres pg_isready -h 127.0.0.1 -p "$port"
    export IDENTITY_CACHE_POSTGRES="postgres://postgres@127.0.0.1:$port/postgres"
}

start_mariadb() {
    [ -n "${IDENTITY_CACHE_MYSQL:-}" ] && return
    need mariadbd:mariadb-server
    local port options=(--no-defaults --user="$(id -un)" --datadir="$server_dir/mariadb" --tmpdir="$server_dir/tmp")
    port=$(free_port)
    # A server that starts deletes the temporary tables that it finds, even another's.
    mkdir "$server_dir/tmp"
    mariadb-install-db "${options[@]}" --auth-root-authentication-method=normal >/dev/null
    launch mariadb mariadbd "${options[@]}" --bind-address=127.0.0.1 --port="$port" \
        --socket="$server_dir/mariadb.sock" --character-set-server=utf8mb4 --max-connections=400 \
        --innodb-flush-log-at-trx-commit=0 --innodb-file-per-table=0 --skip-sync-frm --debug-no-sync
    await mariadb mariadb-admin --no-defaults -h 127.0.0.1 -P "$port" -u root ping
    export IDENTITY_CACHE_MYSQL="mysql://root@127.0.0.1:$port/mysql"
}

# conda_program PROGRAM PACKAGE: prints the path of a program from conda-forge, which it fetches if need be.
conda_program() {
    local folder="${CARGO_TARGET_DIR:-$PWD/target}/${2/=/-}"
    if [ ! -x "$folder/bin/$1" ]; then
        command -v micromamba >/dev/null || { echo "$2 comes from conda-forge, so install micromamba first." >&2 && exit 1; }
        micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge "$2" >&2
    fi
    echo "$folder/bin/$1"
}

# Oracle's MySQL, with its default settings. Its files are in memory where that can be had, since those settings make each
# statement wait for the disk.
start_mysql() {
    [ -n "${IDENTITY_CACHE_MYSQL:-}" ] && return
    local port mysqld options
    mysqld=$(conda_program mysqld mysql-server=8.4)
    port=$(free_port)
    mysql_dir=$(mktemp -d -p /dev/shm 2>/dev/null || mktemp -d)
    options=(--no-defaults --user="$(id -un)" --datadir="$mysql_dir/data" --tmpdir="$mysql_dir")
    "$mysqld" "${options[@]}" --initialize-insecure >"$server_dir/mysql.log" 2>&1
    launch mysql "$mysqld" "${options[@]}" --bind-address=127.0.0.1 --port="$port" --socket="$mysql_dir/socket" --mysqlx=OFF
    await mysql listens "$port"
    export IDENTITY_CACHE_MYSQL="mysql://root@127.0.0.1:$port/mysql"
}

start_memcached() {
    [ -n "${IDENTITY_CACHE_MEMCACHED:-}" ] && return
    need memcached:memcached
    local port
    port=$(free_port)
    launch memcached memcached -u "$(id -un)" -l 127.0.0.1 -p "$port" -m 512
    await memcached listens "$port"
    export IDENTITY_CACHE_MEMCACHED="memcache://127.0.0.1:$port"
}

start_redis() {
    [ -n "${IDENTITY_CACHE_REDIS:-}" ] && return
    need redis-server:redis-server
    local port
    port=$(free_port)
    launch redis redis-server --bind 127.0.0.1 --port "$port" --save "" --dir "$server_dir"
    await redis listens "$port"
    export IDENTITY_CACHE_REDIS="redis://127.0.0.1:$port"
}
