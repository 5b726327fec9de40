package e2e

import (
	"context"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// An orchagent is a simulator of SONiC's orchagent and the ASIC under it, written
// from the behaviour of bfdorch. Its sessions are real: an agent with the software
// HAL runs them.
type orchagent struct {
	appl, state *redis.Client
	asic        *client.Client
	stop        func()

	mu       sync.Mutex
	sessions map[string]func() // ends each
	requests map[string]map[string]string
	lastID   int
	taken    int  // sets and deletes
	full     bool // creates fail, in silence
	// routedOnly has the ASIC refuse a session that is tied to a port, unless its peer is link-local.
	routedOnly bool
	noOffload  bool // sessions go into the software table

	rowsMu  sync.Mutex
	rows    map[string]map[string]string // by key, as STATE_DB has them
	cleared bool                         // in a warm restart STATE_DB has none
}

// pop takes one key as a ConsumerStateTable does. A delete that a set has followed
// comes out as that set alone.
var pop = redis.NewScript(`
local key = redis.call('SPOP', 'BFD_SESSION_TABLE_KEY_SET')
if not key then return {} end
if redis.call('SREM', 'BFD_SESSION_TABLE_DEL_SET', key) == 1 then redis.call('DEL', 'BFD_SESSION_TABLE:'..key) end
local fields = redis.call('HGETALL', '_BFD_SESSION_TABLE:'..key)
if #fields > 0 then redis.call('HSET', 'BFD_SESSION_TABLE:'..key, unpack(fields)) end
redis.call('DEL', '_BFD_SESSION_TABLE:'..key)
table.insert(fields, 1, key)
return fields`)

func (s *sonic) startOrchagent() {
	o := &orchagent{
		appl:     s.database(0),
		state:    s.database(6),
		sessions: map[string]func(){},
		requests: map[string]map[string]string{},
		rows:     map[string]map[string]string{},
	}
	var err error
	o.asic, err = client.New(s.asic.Socket())
	labtest.Must(s, err)
	ctx, cancel := context.WithCancel(context.Background())
	o.clearRows(ctx)
	wakes := o.appl.Subscribe(ctx, "BFD_SESSION_TABLE_CHANNEL@0")
	_, err = wakes.Receive(ctx)
	labtest.Must(s, err)
	o.appl.HSet(ctx, "PORT_TABLE:PortConfigDone", "count", 1)
	o.appl.HSet(ctx, "PORT_TABLE:PortInitDone", "lanes", 0)
	var running sync.WaitGroup
	running.Go(func() {
		o.drain(ctx)
		for range wakes.Channel() { // it reads only when it is told to
			o.drain(ctx)
		}
	})
	o.stop = sync.OnceFunc(func() {
		cancel()
		_ = wakes.Close()
		running.Wait()
		for _, end := range o.sessions {
			end()
		}
		_ = o.asic.Close()
	})
	s.Cleanup(o.stop)
	s.orchagent = o
}

func (o *orchagent) drain(ctx context.Context) {
	time.Sleep(30 * time.Millisecond) // so that hasty writes merge
	for {
		entry, _ := pop.Run(ctx, o.appl, nil).StringSlice()
		if len(entry) == 0 {
			return
		}
		key := entry[0]
		fields := map[string]string{}
		for i := 1; i < len(entry); i += 2 {
			fields[entry[i]] = entry[i+1]
		}
		o.mu.Lock()
		o.taken++
		switch end := o.sessions[key]; {
		case o.noOffload && len(fields) > 0:
			o.state.HSet(ctx, softwareRow(key), fields)
		case o.noOffload:
			o.state.Del(ctx, softwareRow(key))
		case len(fields) > 0 && end == nil:
			o.create(ctx, key, fields)
		case len(fields) == 0 && end != nil:
			end()
			delete(o.sessions, key)
			delete(o.requests, key)
			o.deleteRow(ctx, key)
		}
		o.mu.Unlock()
	}
}

// stateNames are STATE_DB's, by api.State.
var stateNames = []string{"Down", "Admin_Down", "Down", "Init", "Up"}

func stateRow(key string) string { return "BFD_SESSION_TABLE|" + strings.Replace(key, ":", "|", 2) }

func softwareRow(key string) string {
	return "BFD_SOFTWARE_" + strings.TrimPrefix(stateRow(key), "BFD_")
}

func (o *orchagent) setRow(ctx context.Context, key string, fields map[string]string) {
	o.rowsMu.Lock()
	defer o.rowsMu.Unlock()
	if o.rows[key] == nil {
		o.rows[key] = map[string]string{}
	}
	maps.Copy(o.rows[key], fields)
	if !o.cleared {
		o.state.HSet(ctx, stateRow(key), fields)
	}
}

func (o *orchagent) deleteRow(ctx context.Context, key string) {
	o.rowsMu.Lock()
	defer o.rowsMu.Unlock()
	delete(o.rows, key)
	o.state.Del(ctx, stateRow(key))
}

func (o *orchagent) clearRows(ctx context.Context) {
	for _, row := range o.state.Keys(ctx, "BFD_*SESSION_TABLE|*").Val() {
		o.state.Del(ctx, row)
	}
}

// restartWarm clears the rows, under an ASIC that runs on. Replay makes each again as a
// new session's, which says Down until the ASIC tells its state.
func (o *orchagent) restartWarm(ctx context.Context) (replay func()) {
	o.rowsMu.Lock()
	defer o.rowsMu.Unlock()
	o.cleared = true
	o.clearRows(ctx)
	return func() {
		o.rowsMu.Lock()
		defer o.rowsMu.Unlock()
		o.cleared = false
		for key, row := range o.rows {
			fresh := maps.Clone(row)
			fresh["state"] = "Down"
			o.state.HSet(ctx, stateRow(key), fresh)
			time.Sleep(200 * time.Millisecond)
			o.state.HSet(ctx, stateRow(key), "state", row["state"])
		}
	}
}

// stopCold is the start of a cold restart, which startOrchagent ends. The ASIC is reset and
// APPL_DB emptied, while the rows stay as they were.
func (o *orchagent) stopCold(ctx context.Context) {
	o.stop()
	o.appl.FlushDB(ctx)
}

func (o *orchagent) create(ctx context.Context, key string, fields map[string]string) {
	parts := strings.SplitN(key, ":", 3)
	named := parts[1] != "default"
	if o.full || fields["local_addr"] == "" || named != (fields["dst_mac"] != "") || named && parts[0] != "default" {
		return
	}
	if named && o.routedOnly && !strings.HasPrefix(parts[2], "fe80:") {
		return
	}
	o.lastID++
	settings := map[string]string{
		"name":                key,
		"peer":                parts[2],
		"local":               fields["local_addr"],
		"tx":                  fields["tx_interval"] + "ms",
		"rx":                  fields["rx_interval"] + "ms",
		"multiplier":          fields["multiplier"],
		"multihop":            fields["multihop"],
		"role":                strings.TrimPrefix(fields["type"], "async_"),
		"local-discriminator": strconv.Itoa(o.lastID),
	}
	if named {
		settings["interface"] = parts[1]
	}
	watching, cancel := context.WithCancel(ctx)
	selector := &api.Selector{Peer: key}
	changes, err := o.asic.WatchSessions(watching, &api.WatchSessionsRequest{Selector: selector})
	if err == nil {
		_, _ = changes.Header()
		_, err = o.asic.AddSession(ctx, &api.AddSessionRequest{Settings: settings})
	}
	if err != nil {
		cancel()
		return
	}
	row := maps.Clone(fields)
	delete(row, "dst_mac")
	row["state"] = "Down"
	row["local_discriminator"] = strconv.Itoa(o.lastID)
	o.setRow(ctx, key, row)
	var following sync.WaitGroup
	following.Go(func() {
		for batch, err := changes.Recv(); err == nil; batch, err = changes.Recv() {
			for _, change := range batch.GetChanges() {
				o.setRow(watching, key, map[string]string{"state": stateNames[change.GetTransition().GetTo()]})
			}
		}
	})
	o.requests[key] = fields
	o.sessions[key] = func() {
		cancel()
		following.Wait()
		_, _ = o.asic.DeleteSession(context.Background(), &api.DeleteSessionRequest{Selector: selector})
	}
}

// holds describes what the ASIC runs.
func (o *orchagent) holds() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return fmt.Sprint(maps.Clone(o.requests))
}

// set turns one of the simulator's behaviours on or off.
func (o *orchagent) set(behavior *bool, on bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	*behavior = on
}

// writes returns how many sets and deletes it has taken.
func (o *orchagent) writes() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.taken
}
