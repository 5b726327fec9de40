package sonic

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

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

// write does what a ProducerStateTable does, and keeps our mark in step. With fields it
// sets, and without it deletes. It does neither to an entry that another program has made,
// or has changed since we did.
var write = redis.NewScript(`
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
return 1`)

// queueWrite asks for a session. Its mark is its fields and values with spaces
// between them, or deleting.
func (db *databases) queueWrite(ctx context.Context, pipe redis.Pipeliner, k key, mark string) {
	arguments := []string{string(k), table + "_CHANNEL@" + strconv.Itoa(db.appl.Options().DB), db.announcements(), mark}
	if mark != deleting {
		arguments = append(arguments, strings.Fields(mark)...)
	}
	applied := table + ":" + string(k)
	write.Eval(ctx, pipe, []string{table + "_KEY_SET", table + "_DEL_SET", "_" + applied, applied, marks}, arguments)
}

// deleteAll deletes the sessions that bear our mark.
func (db *databases) deleteAll() error {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	ours, err := db.appl.HGetAll(ctx, marks).Result()
	if err == nil {
		_, err = db.appl.Pipelined(ctx, func(pipe redis.Pipeliner) error {
			for k, mark := range ours {
				if mark != deleting { // or else the key may be another program's by now
					db.queueWrite(ctx, pipe, key(k), deleting)
				}
			}
			return nil
		})
	}
	if err != nil {
		return fmt.Errorf("delete our sessions from APPL_DB: %w", err)
	}
	return nil
}

// disown takes our mark from sessions, which leaves them to another program.
func (db *databases) disown(keys map[key]bool) error {
	if len(keys) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	var names []string
	for k := range keys {
		names = append(names, string(k))
	}
	if err := db.appl.HDel(ctx, marks, names...).Err(); err != nil {
		return fmt.Errorf("leave shared sessions to their other users: %w", err)
	}
	return nil
}

func (db *databases) marked(ctx context.Context) (keys []key, err error) {
	names, err := db.appl.HKeys(ctx, marks).Result()
	for _, name := range names {
		keys = append(keys, key(name))
	}
	return keys, err
}

// fields are those of a hash in Redis.
type fields map[string]string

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

func (db *databases) lookAtPorts(ctx context.Context) (ports, error) {
	pipe := db.appl.Pipeline()
	configured := pipe.Exists(ctx, "PORT_TABLE:PortConfigDone", "_PORT_TABLE:PortConfigDone")
	made := pipe.Exists(ctx, "PORT_TABLE:PortInitDone")
	_, err := pipe.Exec(ctx)
	return ports{configured: configured.Val() > 0, made: made.Val() > 0}, err
}

var states = map[string]wire.State{"Admin_Down": wire.AdminDown, "Down": wire.Down, "Init": wire.Init, "Up": wire.Up}

// look reads APPL_DB before STATE_DB, which follows it.
func (db *databases) look(ctx context.Context, keys []key) (map[key]observation, error) {
	observations := make(map[key]observation, len(keys))
	for chunk := range slices.Chunk(keys, keysPerCall) {
		appl := db.appl.TxPipeline()
		state := db.state.Pipeline()
		var collect []func()
		for _, k := range chunk {
			mark := appl.HGet(ctx, marks, string(k))
			queued := appl.SIsMember(ctx, table+"_KEY_SET", string(k))
			pending := appl.HGetAll(ctx, "_"+table+":"+string(k))
			applied := appl.HGetAll(ctx, table+":"+string(k))
			row := state.HGetAll(ctx, k.stateKey(table))
			software := state.Exists(ctx, k.stateKey(softwareTable))
			collect = append(collect, func() {
				s := observation{
					mark:     mark.Val(),
					queued:   queued.Val(),
					applied:  applied.Val(),
					pending:  pending.Val(),
					software: software.Val() > 0,
					row:      row.Val(),
					state:    wire.Down,
				}
				if known, ok := states[row.Val()["state"]]; ok {
					s.state = known
				}
				n, _ := strconv.ParseUint(row.Val()["local_discriminator"], 10, 32) // zero if absent
				s.discriminator = wire.Discriminator(n)
				observations[k] = s
			})
		}
		for _, pipe := range []redis.Pipeliner{appl, state} {
			commands, _ := pipe.Exec(ctx) // whose error is only the first, and may be an absent mark
			for _, command := range commands {
				if err := command.Err(); err != nil && !errors.Is(err, redis.Nil) {
					return nil, err
				}
			}
		}
		for _, f := range collect {
			f()
		}
	}
	return observations, nil
}

// watchRows reports each session that changes in STATE_DB, until ctx ends. What
// it misses, the keeper's next full pass finds.
func (db *databases) watchRows(ctx context.Context, touched func(key)) {
	prefix := fmt.Sprintf("__keyspace@%d__:%s|", db.state.Options().DB, table)
	receive(ctx, db.state.PSubscribe(ctx, prefix+"*"), func(message *redis.Message) {
		touched(key(strings.Replace(strings.TrimPrefix(message.Channel, prefix), "|", ":", 2)))
	})
}

// watchSets reports each key that another program sets, until ctx ends. A set with the
// same values as ours leaves no other trace.
func (db *databases) watchSets(ctx context.Context, set func(key)) {
	prefix := fmt.Sprintf("__keyspace@%d__:_%s:", db.appl.Options().DB, table)
	var announced key // our own set comes right after its announcement
	receive(ctx, db.appl.PSubscribe(ctx, prefix+"*", db.announcements()), func(message *redis.Message) {
		name, isWrite := strings.CutPrefix(message.Channel, prefix)
		switch {
		case !isWrite:
			announced = key(message.Payload)
		case message.Payload != "hset":
		case key(name) == announced:
			announced = ""
		default:
			set(key(name))
		}
	})
}

// announcements is the channel on which we tell our own sets from those of others.
func (db *databases) announcements() string { return marks + "@" + strconv.Itoa(db.appl.Options().DB) }

func receive(ctx context.Context, subscription *redis.PubSub, handle func(*redis.Message)) {
	context.AfterFunc(ctx, func() { _ = subscription.Close() })
	for ctx.Err() == nil {
		// It connects and subscribes again after an error.
		if message, err := subscription.ReceiveMessage(ctx); err == nil {
			handle(message)
			continue
		}
		select {
		case <-ctx.Done():
		case <-time.After(200 * time.Millisecond):
		}
	}
}
