package sonic

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
)

const (
	usualDatabases = "/var/run/redis/sonic-db/database_config.json"
	// callTimeout leaves time for two calls when the agent has to stop.
	callTimeout = 700 * time.Millisecond
)

// databases are the two that orchagent's BFD uses.
type databases struct {
	appl, state *redis.Client
}

// layout is what we need of database_config.json.
type layout struct {
	Instances map[string]struct {
		Hostname string `json:"hostname"`
		Port     int    `json:"port"`
		Socket   string `json:"unix_socket_path"`
	} `json:"INSTANCES"`
	Databases map[string]struct {
		ID       int    `json:"id"`
		Instance string `json:"instance"`
	} `json:"DATABASES"`
}

func openDatabases(file string) (*databases, error) {
	data, err := os.ReadFile(cmp.Or(file, usualDatabases))
	if file == "" && errors.Is(err, fs.ErrNotExist) {
		return &databases{connect("tcp", "127.0.0.1:6379", 0), connect("tcp", "127.0.0.1:6379", 6)}, nil
	}
	var l layout
	if err == nil {
		err = json.Unmarshal(data, &l)
	}
	if err != nil {
		return nil, fmt.Errorf("read SONiC's database configuration: %w", err)
	}
	var clients []*redis.Client
	for _, name := range []string{"APPL_DB", "STATE_DB"} {
		db := l.Databases[name]
		switch instance, ok := l.Instances[db.Instance]; {
		case !ok:
			return nil, fmt.Errorf("%s does not say where %s is", cmp.Or(file, usualDatabases), name)
		case instance.Port == 0:
			clients = append(clients, connect("unix", instance.Socket, db.ID))
		default:
			address := net.JoinHostPort(instance.Hostname, strconv.Itoa(instance.Port))
			clients = append(clients, connect("tcp", address, db.ID))
		}
	}
	return &databases{clients[0], clients[1]}, nil
}

func connect(network, address string, db int) *redis.Client {
	logging.Disable() // it would write plain lines into our log
	// A command is never repeated blindly: the next pass looks first.
	return redis.NewClient(&redis.Options{
		Network:               network,
		Addr:                  address,
		DB:                    db,
		Protocol:              2,
		DisableIdentity:       true,
		PoolSize:              2,
		MaxRetries:            -1,
		DialerRetries:         1,
		DialTimeout:           callTimeout,
		ReadTimeout:           callTimeout,
		ContextTimeoutEnabled: true,
	})
}

func (db *databases) close() error { return errors.Join(db.appl.Close(), db.state.Close()) }
