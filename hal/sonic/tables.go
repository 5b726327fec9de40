package sonic

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/gomodule/redigo/redis"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	table = "BFD_SESSION_TABLE"
	// softwareTable is where orchagent puts sessions in STATE_DB if the ASIC cannot run them.
	softwareTable = "BFD_SOFTWARE_SESSION_TABLE"
	// marks is our own hash in APPL_DB. It has a field for each session that we
	// made, which tells it from other programs' and says what was asked for.
	marks = "BFD_AGENT_SESSIONS"
	// deleting is the mark of a session whose deletion orchagent has yet to finish.
	deleting = "deleting"

	keysPerCall = 512
)

// A key names a session in APPL_DB: vrf:interface:peer.
type key string

func (k key) stateKey(table string) string {
	return table + "|" + strings.Replace(string(k), ":", "|", 2)
}

// writeScript does what a ProducerStateTable does, and keeps our mark in step. With fields it
// sets, and without it deletes. It does neither to an entry that another program has made,
// or has changed since we did.
const writeScript = `
local keyset, delset, pending, applied, marks = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local key, channel, announcements, mark = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local ours = {}
for field, value in string.gmatch(redis.call('HGET', marks, key) or '', '(%S+) (%S+)') do
	ours[field] = value
end
for _, entry in ipairs({pending, applied}) do
	local fields = redis.call('HGETALL', entry)
	for i = 1, #fields, 2 do
		if ours[fields[i]] ~= fields[i+1] then
			redis.call('HDEL', marks, key)
			return 0
		end
	end
end
redis.call('HSET', marks, key, mark)
redis.call('DEL', pending)
if #ARGV > 4 then
	redis.call('PUBLISH', announcements, key)
	redis.call('HSET', pending, unpack(ARGV, 5))
else
	redis.call('SADD', delset, key)
end
if redis.call('SADD', keyset, key) > 0 then
	redis.call('PUBLISH', channel, 'G')
end
return 1`

// writeCommand asks for a session. Its mark is its fields and values with spaces
// between them, or deleting.
func (db *databases) writeCommand(k key, mark string) command {
	applied := table + ":" + string(k)
	keys := []string{table + "_KEY_SET", table + "_DEL_SET", "_" + applied, applied, marks}
	arguments := []string{string(k), table + "_CHANNEL@" + strconv.Itoa(db.appl.id), db.announcements(), mark}
	if mark != deleting {
		arguments = append(arguments, strings.Fields(mark)...)
	}
	return slices.Concat([]string{"EVAL", writeScript, strconv.Itoa(len(keys))}, keys, arguments)
}

func unmarkCommand(k key) command { return command{"HDEL", marks, string(k)} }

// deleteAll deletes the sessions that bear our mark.
func (db *databases) deleteAll() error {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	ours, err := db.marked(ctx)
	var deletions []command
	for k, mark := range ours {
		if mark != deleting { // or else the key may be another program's by now
			deletions = append(deletions, db.writeCommand(key(k), deleting))
		}
	}
	if err == nil {
		err = db.appl.write(ctx, deletions)
	}
	if err != nil {
		return fmt.Errorf("delete our sessions from APPL_DB: %w", err)
	}
	return nil
}

// disown takes our mark from sessions, which leaves them to another program.
func (db *databases) disown(keys map[key]bool) error {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	var commands []command
	for k := range keys {
		commands = append(commands, unmarkCommand(k))
	}
	if err := db.appl.write(ctx, commands); err != nil {
		return fmt.Errorf("leave shared sessions to their other users: %w", err)
	}
	return nil
}

// marked returns our marks, by key.
func (db *databases) marked(ctx context.Context) (fields, error) {
	replies, err := db.appl.call(ctx, command{"HGETALL", marks})
	if err != nil {
		return nil, err
	}
	return redis.StringMap(replies[0], nil)
}

// fields are those of a hash in Redis.
type fields map[string]string

// RedisScan implements redis.Scanner.
func (f *fields) RedisScan(reply any) (err error) {
	*f, err = redis.StringMap(reply, nil)
	return err
}

// An observation is what Redis holds of one session.
type observation struct {
	mark    string
	queued  bool   // orchagent has yet to take the last write
	pending fields // of that write
	applied fields // in APPL_DB

	row           fields // in STATE_DB
	software      bool   // STATE_DB has it in the software table
	state         wire.State
	discriminator wire.Discriminator
}

// hasEntry reports whether APPL_DB has the session, or a write for it.
func (o observation) hasEntry() bool { return o.queued || len(o.applied) > 0 }

func (o observation) hasRow() bool { return len(o.row) > 0 }

// differsFromMark reports whether APPL_DB has a value that we did not write.
func (o observation) differsFromMark() bool {
	ours := fields{}
	words := strings.Fields(o.mark)
	for i := 1; i < len(words); i += 2 {
		ours[words[i-1]] = words[i]
	}
	for _, entry := range []fields{o.pending, o.applied} {
		for field, value := range entry {
			if ours[field] != value {
				return true
			}
		}
	}
	return false
}

// ports is how far swss has got with the switch's ports, as portsyncd tells orchagent.
type ports struct{ configured, made bool }

func (db *databases) lookAtPorts(ctx context.Context) (p ports, err error) {
	replies, err := db.appl.call(ctx,
		command{"EXISTS", "PORT_TABLE:PortConfigDone", "_PORT_TABLE:PortConfigDone"},
		command{"EXISTS", "PORT_TABLE:PortInitDone"})
	if err == nil {
		_, err = redis.Scan(replies, &p.configured, &p.made)
	}
	return p, err
}

var states = map[string]wire.State{"Admin_Down": wire.AdminDown, "Down": wire.Down, "Init": wire.Init, "Up": wire.Up}

// look reads APPL_DB before STATE_DB, which follows it.
func (db *databases) look(ctx context.Context, keys []key) (map[key]observation, error) {
	observations := make(map[key]observation, len(keys))
	for chunk := range slices.Chunk(keys, keysPerCall) {
		var applCommands, stateCommands []command
		for _, k := range chunk {
			applCommands = append(applCommands,
				command{"HGET", marks, string(k)},
				command{"SISMEMBER", table + "_KEY_SET", string(k)},
				command{"HGETALL", "_" + table + ":" + string(k)},
				command{"HGETALL", table + ":" + string(k)})
			stateCommands = append(stateCommands,
				command{"HGETALL", k.stateKey(table)},
				command{"EXISTS", k.stateKey(softwareTable)})
		}
		appl, err := db.appl.transact(ctx, applCommands)
		if err != nil {
			return nil, err
		}
		state, err := db.state.call(ctx, stateCommands...)
		if err != nil {
			return nil, err
		}
		for _, k := range chunk {
			var o observation
			var applErr, stateErr error
			appl, applErr = redis.Scan(appl, &o.mark, &o.queued, &o.pending, &o.applied)
			state, stateErr = redis.Scan(state, &o.row, &o.software)
			if err := errors.Join(applErr, stateErr); err != nil {
				return nil, err
			}
			o.readRow()
			observations[k] = o
		}
	}
	return observations, nil
}

func (o *observation) readRow() {
	o.state = wire.Down
	if known, ok := states[o.row["state"]]; ok {
		o.state = known
	}
	n, _ := strconv.ParseUint(o.row["local_discriminator"], 10, 32) // zero if absent
	o.discriminator = wire.Discriminator(n)
}

// watchRows reports each session that changes in STATE_DB, until ctx ends. What
// it misses, the keeper's next full pass finds.
func (db *databases) watchRows(ctx context.Context, touched func(key)) {
	prefix := fmt.Sprintf("__keyspace@%d__:%s|", db.state.id, table)
	db.state.subscribe(ctx, []string{prefix + "*"}, func(channel, _ string) {
		touched(key(strings.Replace(strings.TrimPrefix(channel, prefix), "|", ":", 2)))
	})
}

// watchSets reports each key that another program sets, until ctx ends. A set with the
// same values as ours leaves no other trace.
func (db *databases) watchSets(ctx context.Context, set func(key)) {
	prefix := fmt.Sprintf("__keyspace@%d__:_%s:", db.appl.id, table)
	var announced key // our own set comes right after its announcement
	db.appl.subscribe(ctx, []string{prefix + "*", db.announcements()}, func(channel, payload string) {
		name, isWrite := strings.CutPrefix(channel, prefix)
		switch {
		case !isWrite:
			announced = key(payload)
		case payload != "hset":
		case key(name) == announced:
			announced = ""
		default:
			set(key(name))
		}
	})
}

// announcements is the channel on which we tell our own sets from those of others.
func (db *databases) announcements() string { return marks + "@" + strconv.Itoa(db.appl.id) }
