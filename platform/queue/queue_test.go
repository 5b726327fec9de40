package queue

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestWhatDoesNotFitIsRefusedWhole(t *testing.T) {
	q := New[byte](4)
	if !q.Put([]byte("abc")...) || q.Put([]byte("de")...) || !q.Put('f') {
		t.Error("the limit is not 4")
	}
	if got := string(q.Take()); got != "abcf" {
		t.Errorf("it held %q", got)
	}
	if !q.Put([]byte("ghij")...) {
		t.Error("taking made no room")
	}
}

func TestNextWaitsForAnItemOrTheEnd(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		q := New[int](4)
		ctx, cancel := context.WithCancelCause(t.Context())
		ended := errors.New("ended")
		time.AfterFunc(time.Second, func() { q.Put(7) })
		time.AfterFunc(time.Minute, func() { cancel(ended) })
		if got, err := q.Next(ctx); err != nil || len(got) != 1 || got[0] != 7 {
			t.Errorf("got %v and %v", got, err)
		}
		if got, err := q.Next(ctx); !errors.Is(err, ended) {
			t.Errorf("got %v and %v", got, err)
		}
	})
}
