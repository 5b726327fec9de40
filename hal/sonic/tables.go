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
	// marks is our own hash in APPL_DB. It has a field for each session that we
	// made, which tells it from other programs' and says what was asked for.
	marks = "BFD_AGENT_SESSIONS"
	// deleting is the mark of a session whose deletion orchagent has yet to finish.
	deleting = "deleting"

	keysPerCall = 512
)

// A key names a session in APPL_DB: vrf:interface:peer.
type key string

func (k key) stateKey() string { return table + "|" + strings.Replace(string(k), ":", "|", 2) }

// write does what a ProducerStateTable does, and keeps our mark in step. With
// fields it sets, unless another program got there first. Without, it deletes.
var write = redis.NewScript(`
local keyset, delset, pending, applied, marks = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local key, channel, mark = ARGV[1], ARGV[2], ARGV[3]
if redis.call('HEXISTS', marks, key) == 0 and redis.call('EXISTS', pending, applied) > 0 then
	return 0
end
redis.call('HSET', marks, key, mark)
redis.call('DEL', pending)
if #ARGV > 3 then
	redis.call('HSET', pending, unpack(ARGV, 4))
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
	arguments := []string{string(k), table + "_CHANNEL@" + strconv.Itoa(db.appl.Options().DB), mark}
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

func (db *databases) marked(ctx context.Context) (keys []key, err error) {
	names, err := db.appl.HKeys(ctx, marks).Result()
	for _, name := range names {
		keys = append(keys, key(name))
	}
	return keys, err
}

// An observation is what Redis holds of one session.
type observation struct {
	mark    string
	queued  bool // orchagent has yet to take the last write
	applied bool // APPL_DB has it

	row           bool // STATE_DB has it
	state         wire.State
	discriminator wire.Discriminator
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
			applied := appl.Exists(ctx, table+":"+string(k))
			row := state.HGetAll(ctx, k.stateKey())
			collect = append(collect, func() {
				s := observation{
					mark:    mark.Val(),
					queued:  queued.Val(),
					applied: applied.Val() > 0,
					row:     len(row.Val()) > 0,
					state:   wire.Down,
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

// subscribe reports each session that changes in STATE_DB, until ctx ends. What
// it misses, the keeper's next full pass finds.
func (db *databases) subscribe(ctx context.Context, touched func(key)) {
	prefix := fmt.Sprintf("__keyspace@%d__:%s|", db.state.Options().DB, table)
	subscription := db.state.PSubscribe(ctx, prefix+"*")
	context.AfterFunc(ctx, func() { _ = subscription.Close() })
	for ctx.Err() == nil {
		// It connects and subscribes again after an error.
		if message, err := subscription.ReceiveMessage(ctx); err == nil {
			touched(key(strings.Replace(strings.TrimPrefix(message.Channel, prefix), "|", ":", 2)))
			continue
		}
		select {
		case <-ctx.Done():
		case <-time.After(200 * time.Millisecond):
		}
	}
}
