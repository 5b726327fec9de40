package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestOnlyAFailureDuringAPauseIsRunAgain(t *testing.T) {
	// Each step is ACTION:PACKAGE:TEST, a second after the last. The pause is at the fourth.
	for steps, want := range map[string]string{
		"run:p:A run:p:B pass:p:B output:p:A fail:p:A fail:p:":                 "map[p:[A]]",
		"run:p:A run:p:A/x pause:p:A/x cont:p:A/x fail:p:A/x fail:p:A fail:p:": "map[p:[A]]",
		"run:p:A fail:p:A fail:p: run:q:B pass:q:B":                            "final",
		"run:p:A pause:p:A run:p:B pass:p:B cont:p:A fail:p:A fail:p:":         "final",
		"run:p:A run:p:A/x fail:p:A/x run:p:A/y pass:p:A/y fail:p:A fail:p:":   "final",
		"run:p:A run:p:B fail:p:B output:p:A fail:p:A fail:p:":                 "final",
		"run:p:A run:p:B output:p:A output:p:A fail:p:A fail:p:":               "final",
		"run:p:A output:p:A output:p:A output:p:A fail:p:A fail:p: fail:q:":    "final",
	} {
		var lines bytes.Buffer
		for i, step := range strings.Fields(steps) {
			parts := strings.Split(step, ":")
			e := event{Time: time.Unix(int64(i), 0), Action: parts[0], Package: parts[1], Test: parts[2]}
			labtest.Must(t, json.NewEncoder(&lines).Encode(e))
		}
		r := newRun(io.Discard, false)
		labtest.Must(t, r.read(&lines))
		tests, all := r.spoilt(func(start, end time.Time) bool { return start.Unix() <= 3 && end.Unix() >= 3 })
		got := "final"
		if all {
			got = fmt.Sprint(tests)
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", steps, got, want)
		}
	}
}
