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
)

const usualDatabases = "/var/run/redis/sonic-db/database_config.json"

// databases are the two that orchagent's BFD uses.
type databases struct {
	appl, state *database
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
	var clients []*database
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

func (db *databases) close() error { return errors.Join(db.appl.pool.Close(), db.state.pool.Close()) }
