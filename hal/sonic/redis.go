package sonic

import (
	"context"
	"slices"
	"time"

	"github.com/gomodule/redigo/redis"
)

const (
	// callTimeout leaves time for two calls when the agent has to stop.
	callTimeout = 700 * time.Millisecond
	// resubscribeRest is the least time between two attempts to subscribe.
	resubscribeRest = 200 * time.Millisecond
)

// A command is one for Redis: its name, and then its arguments.
type command []string

// A database is one of Redis's. Any goroutine may use it.
type database struct {
	id   int
	pool *redis.Pool
}

// connect returns a database that is dialed when it is needed.
func connect(network, address string, id int) *database {
	return &database{id: id, pool: &redis.Pool{
		MaxIdle: 1,
		DialContext: func(ctx context.Context) (redis.Conn, error) {
			ctx, cancel := context.WithTimeout(ctx, callTimeout)
			defer cancel()
			return redis.DialContext(ctx, network, address, redis.DialDatabase(id), redis.DialWriteTimeout(callTimeout))
		},
		// Redis may have restarted since the connection was last used.
		TestOnBorrowContext: func(ctx context.Context, conn redis.Conn, _ time.Time) error {
			_, err := redis.DoContext(conn, ctx, "PING")
			return err
		},
	}}
}

// call sends commands together, and returns their replies. It never repeats one, as the
// next pass looks first.
func (d *database) call(ctx context.Context, commands ...command) ([]any, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	conn, err := d.pool.GetContext(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	for _, c := range commands {
		if err := conn.Send(c[0], redis.Args{}.AddFlat(c[1:])...); err != nil {
			return nil, err
		}
	}
	return checkEach(redis.Values(redis.DoContext(conn, ctx, "")))
}

// transact is call, with no other client's command in between.
func (d *database) transact(ctx context.Context, commands []command) ([]any, error) {
	replies, err := d.call(ctx, slices.Concat([]command{{"MULTI"}}, commands, []command{{"EXEC"}})...)
	if err != nil {
		return nil, err
	}
	return checkEach(redis.Values(replies[len(replies)-1], nil))
}

// checkEach returns the first of the replies that is an error.
func checkEach(replies []any, err error) ([]any, error) {
	for _, reply := range replies {
		if refusal, ok := reply.(redis.Error); ok {
			return nil, refusal
		}
	}
	return replies, err
}

// write sends any number of commands whose replies do not matter.
func (d *database) write(ctx context.Context, commands []command) error {
	for chunk := range slices.Chunk(commands, keysPerCall) {
		if _, err := d.call(ctx, chunk...); err != nil {
			return err
		}
	}
	return nil
}

// subscribe calls handle for each message on the channels that match, until ctx ends.
func (d *database) subscribe(ctx context.Context, patterns []string, handle func(channel, payload string)) {
	for ctx.Err() == nil {
		rested := time.After(resubscribeRest)
		d.subscribeOnce(ctx, patterns, handle)
		select {
		case <-ctx.Done():
		case <-rested:
		}
	}
}

// subscribeOnce returns on any error. The keeper's own calls report those.
func (d *database) subscribeOnce(ctx context.Context, patterns []string, handle func(channel, payload string)) {
	conn, err := d.pool.DialContext(ctx)
	if err != nil {
		return
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer stop()
	subscription := redis.PubSubConn{Conn: conn}
	if err := subscription.PSubscribe(redis.Args{}.AddFlat(patterns)...); err != nil {
		return
	}
	for {
		switch received := subscription.Receive().(type) {
		case redis.Message:
			handle(received.Channel, string(received.Data))
		case error:
			return
		}
	}
}
